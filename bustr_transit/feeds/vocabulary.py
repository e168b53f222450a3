"""The words of headers, in English. A word is listed only if it means one thing in a transit table."""

import re
import unicodedata
from functools import lru_cache

# Without their accents.
_TRANSLATIONS = {
    "vehicle": "veiculo vehiculo vehicule veicolo fahrzeug voertuig pojazd pojazdu vozidlo vozidla ajoneuvo "
    "fordon kjoretoy koretoj arac jarmu viatura unidad vettura mezzo wagen prefixo kendaraan "
    "тс транспорт борт бортовои 车辆 車両 차량",
    "bus": "onibus autobus autocarro omnibus colectivo buss bussi otobus автобус",
    "license plate": "placa patente targa kennzeichen kenteken plaka госномер 车牌 车牌号",
    "latitude": "latitud latitudine breite breitengrad breedtegraad szerokosc sirka enlem leveysaste "
    "breddegrad szelesseg lintang широта 纬度 緯度 위도",
    "longitude": "longitud longitudine laenge langengrad laengengrad lengtegraad dlugosc delka boylam "
    "pituusaste lengdegrad hosszusag bujur долгота довгота 经度 経度 經度 경도",
    "date": "data fecha datum dato tarih paivamaara pvm tanggal дата 日期 日付 날짜 일자",
    "time": "hora heure ora orario zeit uhrzeit tijd czas godzina cas tid aika saat zaman ido waktu "
    "время час 时间 時間 時刻 시간 시각",
    "timestamp": "zeitstempel zeitpunkt horodatage horodate tijdstip tidspunkt tidpunkt aikaleima 日時 일시",
    "route": "linha linea ligne linie lijn linia linii linka linje linja rota ruta hat vonal rute "
    "маршрут маршрута 线路 路線 系統 노선",
    "trip": "viagem viaje corsa fahrt rit sefer реис 班次",
    "stop": "parada paragem paradero arret fermata haltestelle halte przystanek przystanku zastavka "
    "hallplats holdeplass pysakki durak остановка остановки 停留所 정류장",
    "arrival": "chegada llegada arrivee arrivo ankunft aankomst przyjazd ankomst прибытие прибытия",
    "departure": "partida saida salida depart partenza abfahrt vertrek odjazd avgang отправление отправления",
    "sequence": "sequencia secuencia sequenza reihenfolge volgnummer kolejnosc",
    "id": "codigo cod codice kod identifiant identificador kennung tunnus код 编号",
    "number": "numero num nummer nr numer cislo номер 番号 번호",
    "speed": "velocidade velocidad vitesse velocita geschwindigkeit snelheid predkosc rychlost hastighet "
    "nopeus hiz скорость 速度 속도",
    "temperature": "temperatura temperatur temperatuur lufttemperatur teplota lampotila sicaklik "
    "температура 気温 气温 기온",
    "precipitation": "precipitacao precipitacion precipitations precipitazioni niederschlag neerslag opad "
    "opady srazky nederbord nedbor chuva lluvia pluie pioggia осадки 降水量 강수량",
    "humidity": "umidade humidade humedad humidite umidita luftfeuchtigkeit luftfeuchte wilgotnosc "
    "влажность 湿度 습도",
    "wind": "vento viento vent wiatr wiatru ветер ветра",
    "visibility": "visibilidade visibilidad visibilite visibilita sichtweite zicht widocznosc видимость",
    "relative": "relativa relatif",
    "station": "estacao estacion stazione stacja станция",
    "weather": "wetter clima meteo weer pogoda погода",
    "": "de del do da du des di della der van la le l d geografica geograficzna geographische",
}
# Also parts of compounds, such as `idveiculo` and `windgeschwindigkeit`.
_SHARED_WORDS = ("id", "gps", "wind", "bus", "date", "code")


def _fold(text: str) -> str:
    """Lower the case and drop the accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(str.maketrans("łøı", "loi")))
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


_ENGLISH = {word: english for english, words in _TRANSLATIONS.items() for word in words.split()}
_PARTS = {word: english for word, english in _ENGLISH.items() if english} | {w: w for w in _SHARED_WORDS}
_SYNONYMS = {"datetime": "date time", "no": "number"}


def split_words(title: str) -> list[str]:
    """Split a header into plain lower-case words, at punctuation and at capitals."""
    return re.findall(r"[^\W_]+", _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)))


@lru_cache(maxsize=4096)
def translate(title: str) -> tuple[str, ...]:
    """Return a header's words in English, in their order. A word that is not known stays as it is."""
    english = " ".join(map(_translate_word, split_words(title[:200]))).split()
    return tuple(" ".join(_SYNONYMS.get(word, word) for word in english).split())


def _translate_word(word: str) -> str:
    if word in _ENGLISH:
        return _ENGLISH[word]
    for at in range(2, len(word) - 1):
        first, second = word[:at], _PARTS.get(word[at:])
        # German joins some compounds with an s or an n.
        if second and (english := _PARTS.get(first) or _PARTS.get(re.sub("[sn]$", "", first))):
            return f"{english} {second}"
    return word
