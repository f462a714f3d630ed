import json
import shutil
from pathlib import Path

import pytest

import codec
import sim
from tests.released import surface
from tests.support import write_folder

RELEASED = Path(__file__).parent / "v1"


def stored(name):
    return json.loads((RELEASED / name).read_bytes())


def test_python_names_and_flags_are_kept():
    current = surface.python_names() | surface.command_flags()
    assert surface.breaks(stored("surface.json"), current) == []


def test_only_additions_pass():
    def problems(function):
        released = {"f": surface.parameters(lambda a, b=1, *, c=2: None)}
        return surface.breaks(released, function and {"f": surface.parameters(function)})

    assert problems(lambda a, b=1, new=0, *, c=2, other=0: None) == []
    assert problems({}) == ["f is gone"]
    assert problems(lambda a, b=1, *, renamed=2: None) == ["f: c is gone"]
    assert problems(lambda a, b=1, *, c=2, new: None) == ["f: new is newly required"]
    assert problems(lambda a, b, *, c=2: None) == ["f: b lost its default"]
    assert problems(lambda a, new=0, b=1, *, c=2: None) == ["f: b has moved"]


def test_attributes_of_instances_are_kept():
    library = codec.Library.from_bytes({"a": b"1234"})
    manifest = codec.Manifest.create(library, 0.5, 1)
    sizes = {"delivery", "wire_bytes", "payload_bytes", "advice"}
    result = sim.simulate(sim.Workload.zipf(2, 1), users=1, memory=1, slots=1, measure="formula")
    for instance, names in [
        (codec.place(manifest, library, "u"), {"manifest", "user", "fetched_bytes"}),
        (codec.plan(manifest, {"u": "a"}), sizes),
        (codec.encode(manifest, library, {"u": "a"}), sizes | {"users"}),
        (result, {"config", "oracle_rate_bound", "slots", "policies", "failures", "notes"}),
    ]:
        assert names <= set(dir(instance))


def test_json_keys_are_kept(cli):
    write_folder(Path("lib"), {"x": bytes(100), "y": bytes(100)})
    released = stored("json-keys.json")
    assert list(released) == list(surface.JSON_COMMANDS)
    for line, keys in released.items():
        assert set(keys) - surface.json_keys(cli(f"{line} --json").json) == set(), line


@pytest.mark.parametrize("line", list(stored("figures.json")))
def test_seeded_runs_give_the_released_figures(cli, line):
    found = cli(f"{line} --json").json["policies"]
    for policy, figures in stored("figures.json")[line].items():
        assert {key: found[policy][key] for key in figures} == pytest.approx(figures)


def test_a_released_folder_resumes_and_redraws(cli, monkeypatch):
    shutil.copytree(RELEASED / "sweep", ".", dirs_exist_ok=True)
    before = json.loads(Path("out/results.json").read_bytes())["summary"]
    assert "out/report.html" in cli("report out --json").json["files"]
    monkeypatch.setattr(codec, "encode", lambda *_, **__: pytest.fail("a run was repeated"))
    done = cli(Path("command.txt").read_text())
    assert "4 finished runs" in done.err
    for policy, figures in before["policies"].items():
        assert {key: done.json["policies"][policy][key] for key in figures} == pytest.approx(
            figures
        )
