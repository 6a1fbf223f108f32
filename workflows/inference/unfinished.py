"""What can be said of an inference that has stored no draws. It may be running."""

from daslice.workflows.inference.journal import read_records
from daslice.workflows.inference.manifest import JOURNAL, read_manifest
from daslice.workflows.store.folder import Store


def no_draws_yet(store: Store) -> str:
    """Takes no lock and writes nothing."""
    manifest = read_manifest(store)
    assert manifest is not None
    calls = len(read_records(store.path / JOURNAL, len(manifest["parameters"])).rows)
    phase = f', and its phase is "{manifest["phase"]}"' if manifest.get("phase") else ""
    return (
        f"the inference in {store.path} has stored no draws yet. It has made {calls:,} "
        f"call{'s' * (calls != 1)} of the log-likelihood{phase}. If it is no longer running, the "
        "same call of infer goes on from there."
    )
