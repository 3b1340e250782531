"""What column names mean. Patterns match whole names in the form of `tables.key`."""

import re
from collections.abc import Sequence
from functools import lru_cache

from sim_core.formats.tables import key

_CLOCK = "(local|utc|gmt)?"
_OF = (
    "(measurement|measure|observation|interval|period|count|report|record|reading|sample|data|messung|mess"
    "|zaa?e?hlung|meet|meetperiode|periode|(de|du)?(comptage|mesure)|(de)?(medicion|lectura)|rilevamento)?"
)
_DATE_AND_TIME = (
    "timestamp|datetime|dateandtime|dat(um)?(und)?(uhr)?zeit|zeitstempel|zeitpunkt|datumtijd|tijdstip|date(et)?heure"
    "|horodat(e|age)|fechay?hora|datae?h?ora|tidpunkt|tidspunkt|datotid|aikaleima"
)
_TIME = f"(time|{_DATE_AND_TIME}|timeofday|zeit|uhrzeit|tijd|orario|horario|tid|aika|czas|cas)"
_WHEN = f"({_TIME}|date|datum|fecha|data|heure|hora|ora)"
_START = "(start|begin|from|beginn|anfang|von|van|debut|inicio|desde|inizio|fra|fran|alku)"
_END = "(end|ending|to|until|ende|bis|eind|einde|tot|fin|hasta|fine|fim|til|till|slut|slutt|loppu)"
_ID = "(id|no|nr|num|number|code|key|ref|nummer|numero|identifiant|identificador|codigo|codice|kennung)"
_NAME = "(name|naam|nom|nombre|nome|navn|namn|bezeichnung|libelle)"
_DEVICE = "(detector|det|detektor|sensor|loop|counter|vds|capteur|compteur|boucle|sensore|spira|espira|lus|ms)"
_SITE = (
    "(station|site|scatssite|countpoint|countsite|countstation|location|cosit|tmc|zst|zs|zaa?e?hlstelle"
    "|messstelle|mq|messquerschnitt|standort|junction|intersection|meetpunt|meetlocatie|telpunt|locatie|estacion"
    "|puntomedida|punto|arc|troncon|poste|postazione|stazione|sezione|estacao|posto|matplats|tellepunkt"
    "|trafikkregistreringspunkt|link|edge|segment)"
)
_COUNT = (
    "(counts?|volumes?|vol|vehicles|veh|nveh|numvehicles|numberofvehicles|allmotorvehicles|(anz|anzahl)?(kfz|fahrzeuge)"
    "|anzahl|verkehrsmenge|(aantal)?voertuigen|aantal|comptage|(nb|nombre)?(de)?vehicules|conteo|aforo|volumen"
    "|(num|numero)?(de)?(vehiculos|veicoli|veiculos)|conteggio|transiti|contagem|antall?|(antal)?fordon|trafikkmengde"
    "|volum|liikennemaara|liczbapojazdow|pocet(vozidel)?)"
)
_FLOW = (
    "(flows?|flowrate|rate|q|qkfz|intensity|intensidad|intensitat|intensiteit|intensita|intensite|intenzita|debit"
    "|verkehrsstae?rke|flusso|flujo|fluxo|flode|natezenie)"
)
_METRIC_SPEED = (
    "(vkfz|geschwindigkeit|geschw|vitesse|velocidad|velocidade|velocitat?|snelheid|vmed|hastighet|hastighed|nopeus"
    "|predkosc|rychlost)"
)
_SPEED = f"(speeds?|spd|velocity|v|{_METRIC_SPEED})"
_RUNNING = "(cumulative|cumulated|accumulated|cumul|cum|running|kumuliert|acumulado|cumulatief)"
_READING = "(counterreading|countervalue|odometer|zaa?e?hlerstand|tellerstand|runningtotal|cumulativetotal)"
_AVERAGE = "(avg|average|mean|agg|mittlere|mittel|gem|gemiddelde|moyenne|moy|media)"
_ALL = f"{_RUNNING}?(total|totaal|totale|all|sum|hourly|{_AVERAGE})?(traffic|vehicles?|veh|carriageway)?"
_TOTAL = f"(total|totale|totaal|gesamt|{_RUNNING})?"
_MEAN = f"{_AVERAGE}?(traffic|vehicle)?"
_VEHICLES = "(veh|vehs|vehicles|kfz|fz|vtg|mvt|veic)"
_PER_HOUR = f"(vph|{_VEHICLES}?(per|pro|par|por|p)?(h|hr|hour|std|stunde|uur|heure|hora)|horaire|horaria|orario)"
_PER_INTERVAL = rf"({_VEHICLES}|{_VEHICLES}?(per)?(interval|\d+(s|sec|min|mins|minutes?)))"
_SPEED_UNITS = {
    "kmh": "(kmh|kph|kmph|kmhr|kmperh|kmperhour)",
    "mph": "(mph|mih|milesperhour)",
    "mps": "(mps|ms)",
}
_COUNT_UNIT = f"(in)?({_PER_HOUR}|{_PER_INTERVAL})?"
_SPEED_UNIT = f"(in)?({'|'.join(_SPEED_UNITS.values())})?"
_HOUR = "hour|hr|hh|hourofday|starthour|hourbeginning|stunde|heure|hora|uur|ora|timme|tunti|godzina"
_TIME_UNITS = {
    "s": "(s|sec|secs|seconds?)",
    "min": "(min|mins|minutes?|minuten)",
    "h": f"(h|hours|{_HOUR})",
}

# Within a role, a column that matches an earlier pattern is preferred.
_ROLES = {
    "time": (
        f"{_CLOCK}{_OF}{_WHEN}?(de)?{_START}(ing)?{_TIME}?{_OF}{_CLOCK}s?",
        f"{_CLOCK}{_OF}{_TIME}{_OF}{_CLOCK}(s|sec|seconds|min|minutes|h)?",
        r"t|ts|\d+minutes|seconds?|epoch",
        "(time)?(period|interval|slot)",
    ),
    "end": ("endtime|timeend", f"{_CLOCK}{_OF}{_WHEN}?(de)?{_END}{_WHEN}?{_OF}{_CLOCK}s?|hourending"),
    "date": (f"{_CLOCK}{_OF}(start)?(date|datum|fecha|dato){_OF}{_CLOCK}|data|pvm", "day|tag|jour|dia|dag|giorno"),
    "year": ("year|yr|yyyy|jahr|jaar|annee|anio|ano|anno",),
    "month": ("month|m|monat|maand|mois|mes|mese", "mm"),
    "day": ("day|d|dd|dayofmonth|tag|jour|dia|dag|giorno",),
    "weekday": ("weekday|dayofweek|dow|dayname|wotag|wochentag|weekdag|joursemaine|diasemana",),
    "hour": (_HOUR,),
    "minute": ("minutes?|min|mm|minuto|minuut",),
    "duration": ("(duration|intervall?|period|intervallength|dauer)(s|sec|seconds|min|mins|minutes|minuten)",),
    "detector": (
        f"(nb)?{_DEVICE}{_ID}?|{_ID}(de|du)?{_DEVICE}",
        f"{_SITE}{_ID}|{_ID}(de|du)?{_SITE}",
        f"(nb)?{_SITE}",
        f"({_DEVICE}|{_SITE}){_NAME}|{_NAME}(de|du)?({_DEVICE}|{_SITE})(mst)?",
        "id",
        _NAME,
    ),
    "site": (f"{_SITE}{_ID}|{_ID}(de|du)?{_SITE}", f"(nb)?{_SITE}"),
    "direction": (
        "(travel|cardinal)?(direction|dir)(oftravel|name|seq)?|(fahrt)?richtung|(rij)?richting|sens|sentido|direzione"
        "|riktning|retning|suunta|kierunek",
    ),
    "lane": (f"(lane|spur|fahrstreifen|fahrspur|voie|carril|rijstrook(rijbaan)?|corsia|faixa|korfalt|kaista){_ID}?",),
    "count": (f"{_ALL}{_COUNT}{_TOTAL}{_COUNT_UNIT}|{_READING}", f"{_ALL}{_FLOW}{_TOTAL}{_COUNT_UNIT}|vph"),
    "speed": (f"{_MEAN}{_SPEED}({_AVERAGE}|value)?{_SPEED_UNIT}", f"{_MEAN}(mph|kmh|kph)"),
    "other": (
        f"{_AVERAGE}?(occ|occupancy|belegung|(tauxd)?occupation|ocupacion|bezetting|density|headway|gap)(pct|percent)?"
        "|total|totaal|totale|sum|summe|gesamt|week|year|month|day|holiday|notes?|comments?|remarks?|unnamed\\d+"
        "|index|(row|record|line|seq|sequence|lfd)?(number|no|nr|num)|row|record|seq|intervall?|duration|lanes"
        "|lat|latitude|lon|lng|longitude|(air|road)?temp(eratur[ea]?)?[cf]?|weather|(rain|snow)(fall)?(mm|1h)?"
        "|precipitation(mm)?|humidity|wind|battery|voltage",
    ),
}
_PATTERNS = {role: [re.compile(pattern) for pattern in patterns] for role, patterns in _ROLES.items()}
_ANY_ROLE = re.compile("|".join(pattern for patterns in _ROLES.values() for pattern in patterns))

# The first kind that matches a word of a column's name, or its whole name, says how to read its cells.
_FLAGS = {
    "fault": re.compile(
        "(is|data)?(errors?|err|fault|faulty|invalid|imputed|estimated|interpolated|suspect)(flag|code)?"
        "|fehler(code)?|stoe?rung|ausfall|fout|erreur|errore|erro"
    ),
    "observed": re.compile(
        "(pct|percent|percentage)?observed(pct|percent)?|(is)?valid|valide|valido|gue?ltig|geldig|qualitae?t"
        "|qualityindex"
    ),
    "status": re.compile(
        ".*(status|flags?)|quality|qualite|qualita|calidad|kwaliteit|kvalitet|estado|stato|estimationmethod"
    ),
    "hint": re.compile("etat|state|validity|validite|reliability|confidence|health|plausib.*|qc|qa|dq|kennzeichen"),
}

VEHICLE_CLASS = re.compile("cars?|trucks?|lorries|bus(es)?|bikes?|bicycles?|motorcycles?|[hl]gvs?|[pl]kw|light|heavy")
LANE = re.compile(r"(lane|spur|fahrstreifen|rijstrook|voie|carril|corsia)\d+")
ALL_LANES = re.compile("all|alllanes|total|totaal|totale|totalt|sum|gesamt|anyvehicle")
SOUND = re.compile(
    "ok|good|valid[eoa]?|measured|observed|counted|actual|normal|gemessen|gue?ltig|gemeten|geldig|mesuree?|medido"
    "|misurato|correct[oe]?|noerror"
)
UNSOUND = re.compile(
    "imputed|estimated|interpolated|filled|(in|not|non|no)valid[eoa]?|missing|errore?|fault|faulty|failed|bad|suspect"
    "|nodata|offline|nok|imputiert|geschae?tzt|interpoliert|fehlend|fehler(haft)?|ungue?ltig|ausfall|gestoe?rt"
    "|geschat|ongeldig|fout|ontbreekt|imputee?|estimee?|reconstituee?|manquante?|erreur|(imput|estim|stim)a[dt][oa]"
    "|erroneo|errato|mancante"
)
TRUTH = dict.fromkeys(("true", "t", "yes", "y", "ja", "j", "oui", "si", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "nein", "nee", "non", "falsch", "faux"), False
)


def words(name: str) -> list[str]:
    """`AnzFahrzeugeStatus` and `data_error` taken apart, each word as a key."""
    return [key(word) for word in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name[:100]) if word]


def flag_kind(name: str) -> str | None:
    """`fault` is true in wrong rows, and `observed` in sound ones. A `status` says which, and a `hint` may."""
    parts = [key(name[:100]), *words(name)]
    kind = next((kind for kind, pattern in _FLAGS.items() if any(map(pattern.fullmatch, parts))), None)
    # German files put the Kennzeichen of the column KFZ in K_KFZ.
    return kind or ("status" if re.match("k_(kfz|[pl]kw)", name, re.IGNORECASE) else None)


def is_about_speed(name: str) -> bool:
    return re.search(f"speed|{_METRIC_SPEED}", key(name)) is not None


@lru_cache(maxsize=4096)
def meanings(name: str) -> dict[str, int]:
    """Each role that a column of this name can play, and its rank there: the lower the better."""
    word = key(name[:100])
    if not word or not _ANY_ROLE.fullmatch(word):
        return {}
    return {
        role: rank
        for role, patterns in _PATTERNS.items()
        for rank, pattern in reversed(list(enumerate(patterns)))
        if pattern.fullmatch(word)
    }


def candidates(role: str, header: Sequence[str]) -> list[int]:
    """The columns that suit a role best."""
    ranks = {i: meanings(name)[role] for i, name in enumerate(header) if role in meanings(name)}
    best = min(ranks.values(), default=0)
    return [i for i, rank in ranks.items() if rank == best]


def split_label(name: str) -> tuple[str, str, str] | None:
    """`A7 speed (mph)` or `count_A7` as (role, label, quantity), or None if no quantity is named."""
    cuts = list(re.finditer(r"[\s_:.-]+", name[:100]))
    splits = [(name[: cut.start()], name[cut.end() :]) for cut in cuts]
    for label, quantity in (*splits, *((after, before) for before, after in reversed(splits))):
        for role in ("count", "speed", "other"):
            if label and len(quantity) > 1 and role in meanings(quantity):
                return role, label, quantity
    return None


def with_unit(name: str, unit: str) -> str:
    """A column's name joined with the cell under it, if that says what the column holds."""
    both = f"{name} {unit}"
    if not key(unit) or meanings(name):
        return both if key(unit) and meanings(name).keys() & meanings(both).keys() else name
    if split_label(name):
        return both if split_label(both) else name
    if meanings(unit).keys() & {"count", "speed"} and not re.fullmatch(_SPEED_UNIT, key(unit)):
        return both
    return next((f"{name} {role} {unit}" for role in ("count", "speed") if role in meanings(f"{role} {unit}")), name)


def count_unit(name: str) -> str | None:
    """A flow may be a count or a rate, so its name must say more."""
    word = key(name)
    if re.fullmatch(f"{_READING}|{_RUNNING}{_ALL}{_COUNT}.*|.*{_COUNT}{_RUNNING}", word):
        return "cumulative"
    if re.fullmatch(f"({_ALL}({_COUNT}|{_FLOW})(total)?(in)?)?{_PER_HOUR}|hourly.*", word):
        return "vph"
    if re.search(f"{_VEHICLES}(per|p)?(h|hr|hour)$|vph$", word):
        return "vph"
    return None if re.fullmatch(f"{_ALL}{_FLOW}(total)?|.*(flow|rate)", word) else "vehicles"


def speed_unit(name: str) -> str | None:
    """Only where English is spoken are roads signed in anything but km/h."""
    stated = (unit for unit, pattern in _SPEED_UNITS.items() if re.search(f"{pattern}$", key(name)))
    return next(stated, "kmh" if re.search(_METRIC_SPEED, key(name)) else None)


def time_unit(name: str) -> str | None:
    prefix = "(time|start|begin|end|duration|intervall?|period|intervallength|dauer)?"
    word = key(name)
    return next(
        (unit for unit, pattern in _TIME_UNITS.items() if re.fullmatch(f"{prefix}{pattern}(ending)?", word)),
        None,
    )
