from ._etex import ETEXDataset as ETEXDataset
from ._los_loop import LosLoopDataset as LosLoopDataset
from ._noaa import NOAAWeatherDataset as NOAAWeatherDataset
from ._ozone import OzoneDataset as OzoneDataset
from ._sweden import SwedishTemperatureDataset as SwedishTemperatureDataset
from ._weather import Weather as Weather
from ._weather import load_us_weather as load_us_weather
from ._weather_snapshots import USWeatherDataset as USWeatherDataset
