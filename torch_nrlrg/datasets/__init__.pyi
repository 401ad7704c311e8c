from ._etex import ETEXDataset as ETEXDataset
from ._sweden import SwedishTemperatureDataset as SwedishTemperatureDataset
from ._weather import Weather as Weather
from ._weather import load_us_weather as load_us_weather
from ._weather_snapshots import USWeatherDataset as USWeatherDataset
