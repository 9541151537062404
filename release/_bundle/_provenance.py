"""A release's lineage for other tools: PROV-JSON, and a list of its input files."""

import csv
import io

from edges_archive.release._bundle._citation import without_blanks
from edges_archive.store._journal import Occurrence, Reading, State
from edges_archive.store._support import canonical_json, make_id

_SOFTWARE_AGENT = {"$": "prov:SoftwareAgent", "type": "prov:QUALIFIED_NAME"}
_COLLECTION = {"$": "prov:Collection", "type": "prov:QUALIFIED_NAME"}


def input_files(state: State) -> list[tuple[str, Reading]]:
    """Return each input file's path and reading, retracted ones included."""
    readings = {reading.file_id: reading for reading in state.readings.values()} | state.files
    entries = (entry for record in state.records for entry in record.entries)
    places = {(entry.path, entry.file_id) for entry in entries if isinstance(entry, Occurrence)}
    return [(path, readings[file_id]) for path, file_id in sorted(places)]


def input_files_csv(state: State) -> bytes:
    """Return the list by which anyone can check their own copy of a raw file."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("sha256", "bytes", "kind", "stored", "path"))
    for path, file in input_files(state):
        writer.writerow(
            (file.sha256, file.bytes, file.kind, str(state.is_whole(file)).lower(), path)
        )
    return text.getvalue().encode()


def provenance(state: State) -> dict[str, object]:
    """Return a PROV-JSON document. Files, products and runs are entities; steps are activities."""
    document = _Document()
    for path, file in input_files(state):
        about = {"sha256": file.sha256, "bytes": file.bytes, "kind": file.kind}
        document.declare("entity", file.file_id, path, about)
    for product_id, product in state.products.items():
        step, record = state.steps[product.step_id], state.born[product_id]
        software = canonical_json(record.software)
        agent = document.declare(
            "agent", make_id(software), "edges-archive", {"versions": software}
        )
        document.parts["agent"][agent]["prov:type"] = _SOFTWARE_AGENT
        about = {"night": product.night, "file": [f"data/{blob.path}" for blob in product.blobs]}
        entity = document.declare("entity", product_id, step.name, about)
        about = {"function": step.function, "version": step.version, "settings": step.settings}
        activity = document.declare("activity", f"step-{product_id}", step.name, about)
        document.relate(
            "wasGeneratedBy", entity=entity, activity=activity, time=f"{record.time_utc}Z"
        )
        document.relate("wasAssociatedWith", activity=activity, agent=agent)
        for item in product.inputs:
            document.relate("used", activity=activity, entity=f"edges:{item}")
    for (name, version), run in sorted(state.runs.items()):
        key = "run-" + make_id(name, str(version))
        collection = document.declare("entity", key, f"{name}@{version}", {"recipe": run.recipe})
        document.parts["entity"][collection]["prov:type"] = _COLLECTION
        for product in state.products_of(run):
            document.relate(
                "hadMember", collection=collection, entity=f"edges:{product.product_id}"
            )
    return {"prefix": {"edges": "urn:edges-archive:"}, **document.parts}


class _Document:
    def __init__(self) -> None:
        self.parts: dict[str, dict[str, dict[str, object]]] = {}

    def declare(self, kind: str, key: str, label: str, about: dict[str, object]) -> str:
        attributes = {f"edges:{name}": value for name, value in without_blanks(about).items()}
        self.parts.setdefault(kind, {}).setdefault(
            f"edges:{key}", {"prov:label": label, **attributes}
        )
        return f"edges:{key}"

    def relate(self, kind: str, **ends: str) -> None:
        relations = self.parts.setdefault(kind, {})
        relations[f"_:{kind}{len(relations) + 1}"] = {f"prov:{k}": v for k, v in ends.items()}
