"""What a file is for: its instrument, its source, and the set of files that it belongs to."""

import re
from collections.abc import Mapping

from msgspec.structs import replace

from edges_archive.ingest._discovery.lab_layouts import (
    antenna_series_role,
    campaign_role,
    folder_of,
    lab_sweep_role,
    load_of,
    metadata_role,
    parts_below,
)
from edges_archive.ingest._discovery.role_names import (
    instrument_in,
    source_and_run,
    source_named,
    stem,
    utc_in,
    words,
)
from edges_archive.ingest._reader import Source
from edges_archive.store._journal import Role

# The name of both the instrument and the layout of its folders.
EDGES3 = "edges3"
LAB_UTC_OFFSET_HOURS = -7.0

_INSTRUMENT_FOLDER = r"(edges[-_ ]?)?(low[23]?|mid|high)([-_ ]?band)?|edges[-_ ]?3"
_EDGES3_NAME = re.compile(r"(?P<stamp>\d{4}_\d{3}_\d{2})(?:_(?P<label>[a-z_]+))?")
_EDGES3_STANDARDS = {"o": "open", "s": "short", "l": "match"}
_EDGES3_SITE_FOLDERS = ("mro", "devon")
_KINDS_OF_ONE_SOURCE = (
    "acq",
    "gsh5",
    "vna",
    "reflection_table",
    "thermistor",
    "averaged_spectrum",
)


def is_reference(source: Source) -> bool:
    """Say whether a file lies in a folder of results that are there to be compared with."""
    return folder_of(source.parts).lower() == "expected"


def role_of(
    source: Source,
    kind: str,
    instrument: str | None,
    source_name: str | None,
    metadata: Mapping[str, object],
) -> Role:
    """Return a file's role. The user's options beat the content, which beats the path.

    ``instrument`` and ``source_name`` are what the content says, if anything.
    """
    if kind in ("acq", "gsh5"):
        role = _raw_spectra(source, kind, instrument, source_name, metadata)
    else:
        role = _from_path(source, kind)
        role = replace(
            role, instrument=instrument or role.instrument, source=source_name or role.source
        )
    options = source.options
    if options.instrument:
        role = replace(role, instrument=options.instrument)
    if options.source and kind in _KINDS_OF_ONE_SOURCE:
        role = replace(role, source=source_named(options.source) or options.source)
    if kind == "averaged_spectrum" and role.instrument == EDGES3:
        role = replace(role, layout=EDGES3)
    return role


def _from_path(source: Source, kind: str) -> Role:
    match kind:
        case "vna":
            return _edges3_sweep(source) or lab_sweep_role(source.parts) or _lone_sweep(source)
        case "reflection_table":
            return _lone_sweep(source)
        case "metadata":
            return metadata_role(source.parts)
        case "notes":
            return campaign_role(source.parts)
        case "thermistor":
            return _thermistor(source)
        case "switch_voltage":
            return antenna_series_role(source.parts, None)
        case "averaged_spectrum":
            return _averaged_spectrum(source)
        case "temperature_log":
            return _temperature_log(source)
        case "loss_table" if "ground" in "/".join(source.parts[-2:]).lower():
            return Role(instrument=_instrument(source), source="ground")
        case "loss_table" | "nightly_spectra" | "beam":
            return Role(instrument=_instrument(source), source="antenna")
        case "legacy_antenna_loss":
            return Role(source="balun")
        case "legacy_hot_load_loss":
            return Role(source="hot_load")
        case "cable_table":
            return Role(source="cable")
        case "s11_table":
            return Role(instrument=instrument_in(source.name))
    return Role()


def _raw_spectra(
    source: Source,
    kind: str,
    instrument: str | None,
    stated_source: str | None,
    header: Mapping[str, object],
) -> Role:
    name = stem(source.name)
    time_utc = utc_in(name)
    edges3_load = None
    if kind == "acq":
        edges3_load = _edges3_load(source, instrument)
    if edges3_load or instrument == EDGES3:
        measured = stated_source or edges3_load
        return Role(instrument=EDGES3, source=measured, layout=EDGES3, time_utc=time_utc)

    load = load_of(source.parts, "spectra")
    says_lab = instrument == "lab" or name.endswith("_lab") or header.get("site") == "asulab"
    is_in_lab_layout = load.run_number is not None or parts_below(source.parts, ("spectra",))
    if says_lab or (is_in_lab_layout and load.source not in (None, "antenna")):
        return replace(
            campaign_role(source.parts),
            instrument=instrument or "lab",
            source=stated_source or load.source,
            run_number=load.run_number,
            time_utc=time_utc,
        )

    instrument = instrument or _instrument(source)
    if instrument is None and kind == "acq":
        instrument = "low"
    return Role(instrument=instrument, source=stated_source or "antenna", time_utc=time_utc)


def _edges3_load(source: Source, instrument: str | None) -> str | None:
    """EDGES-3 puts the load where the others put the instrument: in header, name and folder."""
    if instrument and instrument != EDGES3:
        return source_named(instrument)
    if found := re.fullmatch(r"\d{4}_\d{3}(?:_\d\d){3}_([a-z_]+)", stem(source.name)):
        return source_named(found[1])
    if len(source.parts) >= 4:
        site, load, year = source.parts[-4:-1]
        if site.lower() in _EDGES3_SITE_FOLDERS and year.isdigit():
            return source_named(load)
    return None


def _thermistor(source: Source) -> Role:
    load = load_of(source.parts, "resistance")
    offset_hours = source.options.utc_offset_hours
    if offset_hours is None:
        offset_hours = LAB_UTC_OFFSET_HOURS
    role = replace(campaign_role(source.parts), source=load.source, run_number=load.run_number)
    if abs(offset_hours) > 24:
        return role
    return replace(role, time_utc=utc_in(source.name, offset_hours))


def _averaged_spectrum(source: Source) -> Role:
    name = stem(source.name)
    load = _averaged_load(name)
    if load is None or is_reference(source):
        return Role()
    instrument = _instrument(source)
    if not re.match(r"sp(?!e_)", name):
        return Role(instrument=instrument or "low", source=load)
    # edges-analysis writes sp<load>.txt for either receiver, so only a folder can say which.
    if instrument is None and EDGES3 in map(instrument_in, source.parts[-4:-1]):
        instrument = EDGES3
    return Role(instrument=instrument, source=load)


def _averaged_load(name: str) -> str | None:
    """Return the load in a name such as spambient, spe_hotr or spe_openr_v2."""
    label = re.sub(r"^sp(?:e_|_)?", "", name)
    for spelling in (label, label.removesuffix("r"), re.sub(r"r(?![a-z]).*", "", label), name):
        # The legacy scripts call the ambient load plainly "load".
        if words(spelling)[:1] == ["load"]:
            return "ambient"
        if load := source_and_run(spelling).source:
            return load
    return None


def _temperature_log(source: Source) -> Role:
    found = _EDGES3_NAME.fullmatch(stem(source.name))
    if found is None:
        return Role(instrument=EDGES3, layout=EDGES3)
    return replace(_edges3_set(found["stamp"]), source=source_named(found["label"] or ""))


def _edges3_set(stamp: str) -> Role:
    """Return what the EDGES-3 files of one hour share."""
    return Role(
        instrument=EDGES3,
        layout=EDGES3,
        observation=stamp,
        sweep_set=stamp,
        time_utc=utc_in(stamp),
    )


def _edges3_sweep(source: Source) -> Role | None:
    found = _EDGES3_NAME.fullmatch(stem(source.name))
    if found is None or found["label"] is None:
        return None
    role = _edges3_set(found["stamp"])
    label = found["label"]
    if label in _EDGES3_STANDARDS:
        return replace(role, sweep=_EDGES3_STANDARDS[label])
    if standard := _EDGES3_STANDARDS.get(label.removeprefix("lna_")):
        return replace(role, source="receiver", sweep=standard)
    if load := source_named(label):
        return replace(role, source=load, sweep="device")
    return None


def _lone_sweep(source: Source) -> Role:
    """A sweep outside any set is taken as calibrated. It is the antenna's only if it says so."""
    if is_reference(source):
        return Role()
    name_says_antenna = {"blade", "ant", "antenna", "s11ant"} & set(words(source.name))
    if name_says_antenna or source_named(folder_of(source.parts)) == "antenna":
        return Role(instrument=_instrument(source), source="antenna", time_utc=utc_in(source.name))
    return Role(time_utc=utc_in(source.name))


def _instrument(source: Source) -> str | None:
    """Return the instrument in the name, or else the one that a near folder is wholly named for."""
    if found := instrument_in(source.name):
        return found
    for folder in reversed(source.parts[-4:-1]):
        if re.fullmatch(_INSTRUMENT_FOLDER, folder.lower()):
            return instrument_in(folder)
    return None
