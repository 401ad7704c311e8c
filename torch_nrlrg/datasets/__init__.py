"""Real data, as tensors and as PyG datasets."""

from torch_nrlrg.datasets._weather import Weather, load_us_weather

__all__ = ["Weather", "load_us_weather"]
