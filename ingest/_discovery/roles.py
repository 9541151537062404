"""What a file is for, read from its place in the standard, 2015 and EDGES-3 layouts."""

import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from msgspec.structs import replace

from edges_archive.ingest._discovery.role_names import (
    instrument_in,
    source_and_run,
    source_named,
    stem,
    time_in,
    words,
)
from edges_archive.ingest._reader import Source
from edges_archive.store._journal import Role

LAB_UTC_OFFSET_HOURS = -7.0

_OBSERVATION = re.compile(r"receiver_?\d+_\d+_?c_\d{4}_\d+_\d+", re.IGNORECASE)
_INSTRUMENT_FOLDER = r"(edges[-_ ]?)?(low[23]?|mid|high)([-_ ]?band)?|edges[-_ ]?3"
_LAB_FOLDERS = ("s11", "spectra", "resistance", "antennas11")
_CONTAINER = re.compile(r".*\.(7z|zip|tar|tgz|gz|xz|bz2)", re.IGNORECASE)
_EDGES3_NAME = re.compile(r"(\d{4}_\d{3}_\d{2})(?:_([a-z_]+))?")
_EDGES3_STANDARDS = {"o": "open", "s": "short", "l": "match"}
_STANDARDS = {"open": "open", "short": "short", "match": "match", "load": "match"}
_ANTENNA_INPUTS = {"1": "open", "2": "short", "3": "match", "4": "device"}
_OF_ONE_SOURCE = ("acq", "gsh5", "vna", "thermistor", "averaged_spectrum")


def is_ignored(parts: Sequence[str]) -> bool:
    """Say whether a path is marked as not to be used. Give only the parts below what was named."""
    return any(
        re.search(r"\.(old|invalid)(\.\w{1,4})?$", part.lower())
        or part.startswith("._")
        or part in ("__MACOSX", ".git")
        for part in parts
    )


def is_reference(source: Source) -> bool:
    """Say whether a file lies in a folder of results that are there to be compared with."""
    return len(source.parts) > 1 and source.parts[-2].lower() == "expected"


def role_of(
    source: Source,
    parsed_kind: str,
    instrument: str | None,
    source_name: str | None,
    metadata: Mapping[str, Any],
) -> Role:
    """Return a file's role. The user's options beat the content, which beats the path.

    ``instrument`` and ``source_name`` are what the content says: for an ACQ file, its header's
    ``instrument`` as it stands.
    """
    if parsed_kind in ("acq", "gsh5"):
        role = _spectra(source, parsed_kind, instrument, source_name, metadata)
    else:
        role = _from_path(source, parsed_kind)
        role = replace(
            role, instrument=instrument or role.instrument, source=source_name or role.source
        )
    options = source.options
    if options.instrument:
        role = replace(role, instrument=options.instrument)
    if options.source and parsed_kind in _OF_ONE_SOURCE:
        role = replace(role, source=source_named(options.source) or options.source)
    return role


def _from_path(source: Source, kind: str) -> Role:
    match kind:
        case "vna":
            return _edges3_sweep(source) or _lab_sweep(source) or _lone_sweep(source)
        case "metadata":
            return _metadata(source)
        case "notes":
            layout, observation = _lab_layout(source)
            return Role(layout=layout, observation=observation)
        case "thermistor":
            return _thermistor(source)
        case "switch_voltage":
            return _antenna_series(source, None)
        case "averaged_spectrum":
            return _averaged(source)
        case "temperature_log":
            return _temperature_log(source)
        case "loss_table":
            ground = "ground" in "/".join(source.parts[-2:]).lower()
            return Role(instrument=_instrument(source), source="ground" if ground else "antenna")
        case "legacy_antenna_loss":
            return Role(source="balun")
        case "legacy_hot_load_loss":
            return Role(source="hot_load")
        case "nightly_spectra" | "beam":
            return Role(instrument=_instrument(source), source="antenna")
        case "cable_table":
            return Role(source="cable")
        case "s11_table":
            return Role(instrument=instrument_in(source.name))
    return Role()


def _spectra(
    source: Source, kind: str, instrument: str | None, said: str | None, metadata: Mapping[str, Any]
) -> Role:
    name = stem(source.name)
    time = _time(name)
    load = _edges3_load(source, instrument) if kind == "acq" else None
    if load or instrument == "edges3":
        return Role(instrument="edges3", source=said or load, layout="edges3", time_utc=time)
    load, run = _load_and_run(source, "spectra")
    in_lab = instrument == "lab" or name.endswith("_lab") or metadata.get("site") == "asulab"
    numbered = run is not None or _below(source.parts, ("spectra",))
    if in_lab or (numbered and load not in (None, "antenna")):
        layout, observation = _lab_layout(source)
        return Role(
            instrument=instrument or "lab",
            source=said or load,
            layout=layout,
            observation=observation,
            run_number=run,
            time_utc=time,
        )
    instrument = instrument or _instrument(source) or ("low" if kind == "acq" else None)
    return Role(instrument=instrument, source=said or "antenna", time_utc=time)


def _edges3_load(source: Source, instrument: str | None) -> str | None:
    """EDGES-3 puts the load where the others put the instrument: in header, name and folder."""
    if instrument and instrument != "edges3":
        return source_named(instrument)
    if found := re.fullmatch(r"\d{4}_\d{3}(?:_\d\d){3}_([a-z_]+)", stem(source.name)):
        return source_named(found[1])
    if len(source.parts) > 3 and source.parts[-4].lower() == "mro" and source.parts[-2].isdigit():
        return source_named(source.parts[-3])
    return None


def _load_and_run(source: Source, folder: str) -> tuple[str | None, int | None]:
    """Return the load of a lab file, from its name or from a folder of its own."""
    load, run = source_and_run(stem(source.name))
    if load is None and _below(source.parts, (folder,)):
        return source_and_run(source.parts[-2])
    return load, run


def _thermistor(source: Source) -> Role:
    load, run = _load_and_run(source, "resistance")
    layout, observation = _lab_layout(source)
    offset = source.options.utc_offset_hours
    offset = LAB_UTC_OFFSET_HOURS if offset is None else offset
    time = _time(source.name, offset) if abs(offset) <= 24 else None
    return Role(source=load, layout=layout, observation=observation, run_number=run, time_utc=time)


def _averaged(source: Source) -> Role:
    if is_reference(source):
        return Role()
    name = stem(source.name)
    label = re.sub(r"^sp(?:e_|_)?", "", name)
    spellings = (label, label.removesuffix("r"), re.sub(r"r(?![a-z]).*", "", label), name)
    for spelling in spellings:
        # The legacy scripts call the ambient load plainly "load".
        load = "ambient" if words(spelling)[:1] == ["load"] else source_and_run(spelling)[0]
        if load and re.match(r"sp(?!e_)", name):
            return Role(instrument="edges3", source=load, layout="edges3")
        if load:
            return Role(instrument=_instrument(source) or "low", source=load)
    return Role()


def _temperature_log(source: Source) -> Role:
    found = _EDGES3_NAME.fullmatch(stem(source.name))
    if found is None:
        return Role(instrument="edges3", layout="edges3")
    return replace(_edges3(found[1]), source=source_named(found[2] or ""))


def _edges3(stamp: str) -> Role:
    return Role(
        instrument="edges3",
        layout="edges3",
        observation=stamp,
        sweep_set=stamp,
        time_utc=_time(stamp),
    )


def _edges3_sweep(source: Source) -> Role | None:
    found = _EDGES3_NAME.fullmatch(stem(source.name))
    if found is None or found[2] is None:
        return None
    role, label = _edges3(found[1]), found[2]
    if standard := _EDGES3_STANDARDS.get(label.removeprefix("lna_")):
        return replace(role, source="receiver" if "lna" in label else None, sweep=standard)
    load = source_named(label)
    return replace(role, source=load, sweep="device") if load else None


def _sweep_folder(source: Source) -> Role | None:
    """Return what all the files of one folder of sweeps share."""
    below = _below(source.parts, ("s11",))
    folders = below[:-1] if below else source.parts[-2:-1]
    load, run = source_and_run(folders[0]) if folders else (None, None)
    if load is None or _OBSERVATION.match(folders[0]):
        return None
    layout, observation = _lab_layout(source)
    unnumbered = run is None or len(folders) > 1
    if below and unnumbered and not _OBSERVATION.match(observation or ""):
        layout = "release2015"
    return Role(
        source=load, layout=layout, observation=observation, sweep_set=folders[-1], run_number=run
    )


def _lab_sweep(source: Source) -> Role | None:
    name = stem(source.name)
    if found := re.search(r"input([1-4])(?!\d)", name):
        return _antenna_series(source, _ANTENNA_INPUTS[found[1]])
    role = _sweep_folder(source)
    sweep = _sweep_named(name, role.source) if role else None
    if role is None or sweep is None:
        return None
    repeat = re.fullmatch(r"[a-z_ -]+(\d{1,3})", name)
    # Only the 2015 release leaves its sweeps unnumbered.
    layout = "standard" if repeat else "release2015"
    if _OBSERVATION.match(role.observation or ""):
        layout = "standard"
    number = int(repeat[1]) if repeat else None
    return replace(role, sweep=sweep, repeat_number=number, layout=layout)


def _sweep_named(name: str, load: str | None) -> str | None:
    letters = re.findall(r"[a-z]+", name)
    joined = "".join(letters)
    if not letters:
        return None
    if "input" in letters:
        standard = _STANDARDS.get(letters[0])
        return f"external_{standard}" if load == "switch" and standard else "device"
    if joined.startswith("external"):
        standard = _STANDARDS.get(joined.removeprefix("external"))
        return f"external_{standard}" if standard else "device"
    if joined in _STANDARDS or (load == "cable" and letters[0] in _STANDARDS):
        return _STANDARDS.get(joined) or _STANDARDS[letters[0]]
    if load != "antenna" and source_and_run(name)[0] == load:
        return "device"
    return None


def _antenna_series(source: Source, sweep: str | None) -> Role:
    return Role(
        source="antenna",
        layout="release2015",
        observation=_lab_layout(source)[1],
        sweep_set=source.parts[-2] if len(source.parts) > 1 else None,
        sweep=sweep,
        time_utc=_time(source.name),
    )


def _lone_sweep(source: Source) -> Role:
    """A sweep outside any set is taken as calibrated; it is the antenna's only if it says so."""
    if is_reference(source):
        return Role()
    folder = source.parts[-2] if len(source.parts) > 1 else ""
    named = {"blade", "ant", "antenna", "s11ant"} & set(words(source.name))
    if not named and source_named(folder) != "antenna":
        return Role(time_utc=_time(source.name))
    return Role(instrument=_instrument(source), source="antenna", time_utc=_time(source.name))


def _metadata(source: Source) -> Role:
    if stem(source.name) != "definition" and (role := _sweep_folder(source)):
        return role
    layout, observation = _lab_layout(source)
    if observation is None and len(source.parts) > 1:
        return Role(layout="standard", observation=source.parts[-2])
    return Role(layout=layout, observation=observation)


def _lab_layout(source: Source) -> tuple[str | None, str | None]:
    """Return the layout and the observation of a file under S11, Spectra or Resistance."""
    below = _below(source.parts, _LAB_FOLDERS)
    if not below:
        named = [part for part in source.parts[-4:-1] if _OBSERVATION.match(part)]
        return ("standard", named[-1]) if named else (None, None)
    above = list(source.parts[: -len(below)])
    # Each archive of the 2015 release unpacks to a folder of its own name.
    while above and (stem(above[-1]) in _LAB_FOLDERS or not words(above[-1])):
        above.pop()
    observation = above[-1] if above else None
    if observation and _CONTAINER.fullmatch(observation):
        observation = observation[: len(stem(observation))]
    of_2015 = "_2015_" in source.name and not _OBSERVATION.match(observation or "")
    return "release2015" if of_2015 else "standard", observation


def _below(parts: Sequence[str], folders: Sequence[str]) -> Sequence[str]:
    """Return the parts below the nearest of these folders, if it is at most three levels up."""
    for depth in range(2, min(len(parts), 4) + 1):
        part = parts[-depth]
        if (stem(part) if _CONTAINER.fullmatch(part) else part.lower()) in folders:
            return parts[1 - depth :]
    return ()


def _instrument(source: Source) -> str | None:
    """Return the instrument in the name, or else the one that a near folder is wholly named for."""
    if found := instrument_in(source.name):
        return found
    for folder in reversed(source.parts[-4:-1]):
        if re.fullmatch(_INSTRUMENT_FOLDER, folder.lower()):
            return instrument_in(folder)
    return None


def _time(name: str, utc_offset_hours: float = 0.0) -> str | None:
    time = time_in(name)
    return None if time is None else (time - timedelta(hours=utc_offset_hours)).isoformat()
