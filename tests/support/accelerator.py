"""A simulated accelerator, which computes on the CPU and enforces the rules of CUDA or of MPS.

Under both, its tensors do not mix with the host's, NumPy cannot read them, and float32 products
are rounded as by TF32 once torch permits that, or to half precision under autocast. Under MPS's,
there is no float64 and nothing sparse. It shows where tensors are, and counts kernels and waits.
It says nothing of speed.

Importing it registers a backend, which cannot be undone, must precede the first backward pass, and
changes what loaders and process groups do. So only tests/devices imports it, in its own process.
"""

from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch.utils import backend_registration

RULES = ["cuda", "mps"]
aten = torch.ops.aten

_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_MATRIX_PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}
_ALLOCATIONS = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty}
_CHECKED_ON_THE_HOST = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd}
_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class _Module(backend_registration._DummyBackendModule):
    """Becomes ``torch.simulated``."""

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


backend_registration._setup_privateuseone_for_python_backend("simulated", _Module())
DEVICE = torch.device("simulated:0")


@dataclass
class Counts:
    kernels: int = 0
    waits: int = 0  # of the host for the device: copies between them, and values that it reads


_rules, _counts = ["cuda"], [Counts()]  # the last of each applies


@contextmanager
def _pushed(stack, value):
    stack.append(value)
    try:
        yield value
    finally:
        stack.pop()


def rules_of(name):
    """A context in which the device behaves like "cuda", its default, or like "mps"."""
    assert name in RULES
    return _pushed(_rules, name)


def counting():
    """A context that gives the ``Counts`` of what runs in it."""
    return _pushed(_counts, Counts())


@contextmanager
def tf32():
    """What Lightning advises on recent GPUs."""
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


class DeviceTensor(torch.Tensor):
    """Reports the device as its own, and keeps its values in the CPU tensor ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        _check_supported(host.dtype, host.layout)
        if host.layout == torch.strided:
            memory = {
                "strides": host.stride(),
                "storage_offset": host.storage_offset(),
                "storage_size": host.untyped_storage().nbytes(),
            }
        else:
            memory = {"layout": host.layout, "dispatch_layout": True}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **memory
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator == torch.ops.prim.layout.default:
            return args[0].host.layout
        # Under inference mode, operators such as "to" and "linear" arrive here in one piece.
        if torch.is_inference_mode_enabled():
            result = operator.decompose(*args, **kwargs or {})
            if result is not NotImplemented:
                return result
        return _launch(operator, *args, **kwargs or {})

    def __repr__(self):
        return f"{self.host} on {DEVICE}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        rebuild = torch._utils._rebuild_device_tensor_from_cpu_tensor
        return rebuild, (self.host, self.dtype, str(DEVICE), self.requires_grad)

    def __deepcopy__(self, memo):
        twin = DeviceTensor(self.host.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"host": twin.host})  # a Parameter is marked there
        return memo.setdefault(id(self), twin)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.cpu().numpy(force=True)
        raise TypeError(f"NumPy cannot read a tensor on {DEVICE}")


def _launch(operator, *args, **kwargs):
    """Check an operation, count it, and run it on the tensors' values."""
    kind = operator.overloadpacket
    tensors, stays = [], (kwargs.get("device") or DEVICE).type == DEVICE.type
    _map_tensors(tensors.append, [*args, *kwargs.values()])
    crosses = kind in _COPIES and not (stays and all(map(_is_on_device, tensors)))
    if crosses and _is_on_device(tensors[-1]):
        # MPS casts before it copies to the host.
        _check_supported(kwargs.get("dtype") or args[0].dtype, torch.strided)
    elif not crosses:
        _check_together(operator, args, tensors)
    _counts[-1].kernels += not (operator.is_view or kind in _ALLOCATIONS)
    _counts[-1].waits += crosses or _reads_values(operator, args, kwargs)

    host_args = _map_tensors(_on_host, args)
    host_kwargs = {name: _map_tensors(_on_host, value) for name, value in kwargs.items()}
    if kwargs.get("device"):
        host_kwargs["device"] = torch.device("cpu")
    if kind in _MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        host_args = (*host_args[:-2], *map(_with_ten_bits, host_args[-2:]))
    results = operator(*host_args, **host_kwargs)
    if not stays:
        return results
    written = {id(_on_host(tensor)): tensor for tensor in tensors if operator._schema.is_mutable}

    def result_of(host):
        if id(host) in written:
            return _with_present_shape(written[id(host)])
        # A view is an inference tensor only if its base is one.
        is_inference = args[0].is_inference() if operator.is_view else host.is_inference()
        if is_inference == torch.is_inference_mode_enabled():
            return DeviceTensor(host)
        with torch.inference_mode(is_inference):
            return DeviceTensor(host)

    return _map_tensors(result_of, results)


def _map_tensors(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_map_tensors(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _is_on_device(value):
    return isinstance(value, DeviceTensor)


def _on_host(tensor):
    return tensor.host if _is_on_device(tensor) else tensor


def _check_supported(dtype, layout):
    if _rules[-1] == "mps" and dtype == torch.float64:
        raise TypeError("under the rules of MPS there is no float64")
    if _rules[-1] == "mps" and layout != torch.strided:
        raise NotImplementedError("under the rules of MPS there are no sparse tensors")


def _check_together(operator, args, tensors):
    """Only a number, or an index into a tensor on the device, may come from the host."""
    if operator.overloadpacket in _INDEXING and _is_on_device(args[0]):
        tensors = args[2:3]
    if any(not _is_on_device(tensor) and tensor.dim() > 0 for tensor in tensors):
        raise RuntimeError(f"{operator} got tensors on both {DEVICE} and the CPU")


def _reads_values(operator, args, kwargs):
    if operator.overloadpacket in _INDEXING:  # a mask is first turned into positions
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return kwargs.get("output_size") is None and _always_reads_values(operator)


@cache
def _always_reads_values(operator):
    return operator.overloadpacket in _CHECKED_ON_THE_HOST or bool(_READS_VALUES & {*operator.tags})


def _with_ten_bits(factor):
    """Rounded to TF32, which keeps ten bits after the leading one."""
    if factor.dtype != torch.float32 or factor.layout != torch.strided:
        return factor
    mantissa, exponent = torch.frexp(factor)
    return torch.ldexp((mantissa * 2**11).round(), exponent - 11)


def _with_present_shape(tensor):
    """An operation in place, or with ``out``, may have resized the values."""
    if _is_on_device(tensor) and tensor.layout == torch.strided:
        host = tensor.host
        if host.shape != tensor.shape or host.stride() != tensor.stride():
            tensor.data = DeviceTensor(host)
    return tensor


def _autocast(operator, *args, **kwargs):
    dtype = torch.get_autocast_dtype(DEVICE.type)
    with torch.autocast(DEVICE.type, enabled=False):
        args = _map_tensors(lambda x: x.to(dtype) if x.dtype == torch.float32 else x, args)
        return operator(*args, **kwargs)


# A call with device=DEVICE and no such tensor among its arguments reaches the backend's kernels.
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", lambda values, to, _=False: _launch(aten.copy_.default, to, values))
for _operator in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step, aten.eye.m),
    *(aten.tril_indices.default, aten.triu_indices.default, aten.randperm.default),
):
    _kernels.impl(_operator, partial(_launch, _operator))

# Autocast rounds the operands of products, and lets all other operations pass.
_others = torch.library.Library("_", "IMPL", "AutocastPrivateUse1")
_others.fallback(torch.library.fallthrough_kernel)
_products = torch.library.Library("aten", "IMPL", "AutocastPrivateUse1")
for _operator in aten.linear, aten.matmul, aten.mm, aten.bmm, aten.addmm, aten.baddbmm:
    _products.impl(_operator.default, partial(_autocast, _operator.default))
