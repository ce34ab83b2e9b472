import copy
import json
import random
import runpy
from pathlib import Path

import jsonschema
import pytest
import yaml

from pwactl import (
    Candidate,
    ClosedLoopCertificate,
    InputError,
    PwactlError,
    Triangulation,
    certify,
    example_names,
    limits,
    load_problem,
)
from pwactl.plant.io.files import example_path
from pwactl.use.cli import main


def bundled(name):
    return json.loads(example_path(name).read_text())


@pytest.fixture
def read(tmp_path):
    def load(content, suffix=".json"):
        path = tmp_path / f"plant{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_problem(path)

    return load


def as_matlab_writes(value):
    """What jsonencode makes of the same data held in matrices and struct arrays."""
    if isinstance(value, dict):
        return {key: as_matlab_writes(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    if all(isinstance(item, dict) and "A" in item for item in value):
        value = [{"name": [], "B": [], "e": [], "region": []} | item for item in value]
    items = [as_matlab_writes(item) for item in value]
    return items[0] if len(items) == 1 else items


def with_words(value, spell):
    if isinstance(value, dict):
        by_name = "parameters", "commands", "sensors"
        items = ((k, v if k in by_name else with_words(v, spell)) for k, v in value.items())
        return {k if len(k) == 1 else spell(k): v for k, v in items}
    return [with_words(item, spell) for item in value] if isinstance(value, list) else value


def with_literals(value):
    if isinstance(value, dict):
        return {k: v if k in ("holes", "dynamics") else with_literals(v) for k, v in value.items()}
    if not isinstance(value, list) or all(isinstance(item, str) for item in value):
        return value
    if isinstance(value[0], dict):
        return [with_literals(item) for item in value]
    rows = [" ".join(map(str, row)) if isinstance(row, list) else str(row) for row in value]
    return f"[{'; '.join(rows)}]"


@pytest.mark.parametrize("name", example_names())
def test_every_way_of_writing_a_plant_gives_the_same_one(name, read, tmp_path):
    data, plant = bundled(name), load_problem(name)
    forms = as_matlab_writes(data), with_words(data, str.upper), with_literals(data)
    for form in (*forms, with_words(as_matlab_writes(data), str.title)):
        assert read(json.dumps(form)) == plant
        assert read(yaml.safe_dump(form), ".yml") == plant
    for saved in (tmp_path / "saved.json", tmp_path / "saved.yaml"):
        plant.save(saved)
        assert load_problem(saved) == plant


@pytest.mark.parametrize("suffix", [".json", ".yaml"])
def test_encodings_and_line_ends(suffix, read, tmp_path):
    plant = load_problem("buck_converter").replace(state_units=["µA", "V"], name="1e-3")
    plant.save(tmp_path / f"clean{suffix}")
    text = (tmp_path / f"clean{suffix}").read_text(encoding="utf-8")
    for encoding in ("utf-8", "utf-8-sig"):
        for end in ("\n", "\r\n", "\r"):
            assert read(text.replace("\n", end).encode(encoding), suffix) == plant
    assert read(text.replace('": ', '":\xa0'), suffix) == plant
    for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        with pytest.raises(InputError, match=r"is not text in UTF-8: .* Save it again with UTF-8"):
            read(text.encode(encoding), suffix)
    with pytest.raises(InputError, match="null bytes, as UTF-16 does"):
        read(text.replace("µ", "u").encode("utf-16-le"), suffix)
    with pytest.raises(InputError, match="remove the lines of the code fence"):
        read(f"```{suffix[1:]}\n{text}```\n", suffix)


SPRING = {
    "domain": {"lower": [-1, -10], "upper": [1, 10]},
    "inputs": {"lower": [-0.001], "upper": [0.001]},
    "modes": [{"A": [[0, 1], [-2, -3]], "B": [[0], [1]]}],
}


@pytest.mark.parametrize(
    "matrix",
    [
        '"[0 1; -2 -3]"',
        "[0 1; -2 -3]",
        "[0, 1; -2, -3]",
        "[[0 1], [-2 -3]]",
        "0 1; -2 -3",
        '"[0 -2; 1 -3]\'"',
        '"[0, 1; ...\\n \N{MINUS SIGN}2, \N{MINUS SIGN}3];"',
        '"[[ 0.  1.]\\n [-2. -3.]]"',
        "|\n      0 1\n      -2 -3",
        "[[0., +1], ['-2', -.3E1]]",
    ],
)
def test_a_plant_typed_by_hand(matrix, read):
    text = f"""# a spring
domain: {{lower: [-1 -010], upper: [1, 1e1]}}
inputs:\xa0abs(u1) <= 1e-3
modes:
  - A: {matrix}
    B: [0; 1]
"""
    assert read(text, ".yaml") == load_problem(SPRING)


def test_json_with_comments_and_last_commas(read):
    text = json.dumps({"name": "a // b, ]", **SPRING}).replace("]]", "], /* it's \"x */ ]")
    assert read(f"// a spring\n{text[:-1]},}}") == load_problem(SPRING).replace(name="a // b, ]")


def test_yaml_words_stay_words_and_anchors_work(read):
    plant = read(
        """
name: 1.10
source: 2024-01-01
states: [y, no]
domain: [abs(y) <= 1, abs(no) <= 1]
modes:
  - &first {A: [[-1, 0], [0, -1]], region: y <= 0}
  - {<<: *first, region: {lower: [0, -.inf]}}
""",
        ".yaml",
    )
    assert (plant.name, plant.source, plant.state_names) == ("1.10", "2024-01-01", ("y", "no"))
    assert plant.mode_at([[-0.5, 0], [0.5, 0]]).tolist() == [0, 1]


def test_matlabs_null_is_an_open_end_of_a_region():
    data = bundled("pendulum_wall")
    data["modes"][0]["region"] = {"lower": [None, None], "upper": [0.1, None]}
    assert load_problem(data) == load_problem("pendulum_wall")


WALL = r"modes\[1\] \('contact'\): "


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"domain"', '"domian"', "unknown key 'domian': did you mean 'domain'"),
        ('"e": [0, 10]', '"a": [0, 10]', WALL + "unknown key 'a': .* 'e' for the affine term"),
        ('"b": [-0.1]', '"B": [-0.1]', WALL + "region: unknown key 'B': did you mean 'b'"),
        ('"e": [0, 10]', '"e": [0, 10], "e": [0, 0]', "'e' is repeated in 'contact'"),
        ('"e": [0, 10]', '"Region": []', WALL + "the key 'region' is repeated"),
        ('[[0], [1]], "e": [0, 10]', "[[0, 1]]", WALL + "B: expected 2-by-1 .* transposed"),
        ("[[-1, 0]]", "[[-1], [0]]", WALL + "region: A: expected 1-by-2 .* transposed"),
        ('"B": [[0], [1]], "e": [0, 10]', '"e": [0, 10]', WALL + "B: is missing"),
        ("-90", "NaN", WALL + "A: holds NaN"),
        ("-90", "null", WALL + "A: holds null, which is how MATLAB writes NaN"),
        ("-90", "1e999", WALL + "A: holds infinity"),
        ("-90", "true", WALL + "A: expected a real number, got True"),
        ("-90", '"-90,5"', WALL + "A: expected a real number, got '-90,5'"),
        ("[-90, 0]", "[-90]", WALL + r"A: the rows differ in length \(2, 1\)"),
        ("[[0, 1], [-90, 0]]", "[0, 1, -90, 0]", WALL + "A: expected a square matrix"),
        ("[0, 10]", "[10]", WALL + r"e: expected one number for each state \(2\), got 1"),
        ("[0, 10]", "[,]", "not valid JSON: .*line 1, column"),
        ("[0.2, 1.5]", "[0.2, Infinity]", "domain: is unbounded"),
        ("[0.2, 1.5]", "[0.2, null]", "domain: is unbounded"),
        ("[0.2, 1.5]", "[0.2, -2]", r"domain: lower \(-1.5\) must be below upper \(-2\) for x2"),
        ('"upper": [4]', '"upper": [4], "b": [1]', "inputs: the keys .* different forms"),
        ('"inputs": {"lower": [-4], "upper": [4]},', "", "inputs: is missing"),
        ("[-0.1]", "[-0.12]", r"gap in the domain: none holds the point \[0.11"),
        ("[-0.1]", "[-0.08]", r"'free'\) and .*'contact'\) overlap: both hold the point \[0.09"),
        ('"domain"', '"Ts": 0.1, "domain"', "discrete-time"),
        ('"e": [0, 10]', '"dt": 1e-3', WALL + ".*discrete-time"),
        ('"domain"', '"equilibrium": {"x": [3, 0]}, "domain"', "is outside the domain"),
        ('"domain"', '"equilibrium": {"u": null}, "domain"', "equilibrium: u: is null"),
        ('"domain"', '"states": ["a", "a"], "domain"', "'a' is blank or repeated"),
        ('"domain"', '"dynamics": ["x2", "u1"], "domain"', "either modes or"),
        ('"domain"', '"parameters": {"g": "x"}, "domain"', "parameters: g: expected a real"),
    ],
)
def test_a_mistake_is_named(old, new, message, read):
    text = json.dumps(bundled("pendulum_wall"))
    assert text.count(old) == 1
    with pytest.raises(InputError, match=f"plant.json: .*{message}"):
        read(text.replace(old, new))


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BOMB, "values repeated by aliases"),
        ("a: &a [*a]", "no complete anchor"),
        ("name: a\nname: b", "'name' is repeated"),
        ("name: a\n---\nname: b", "2 documents"),
        ("name: !!python/object/apply:os.getcwd []", "tag .* is not read"),
        ("name: [", "not valid YAML"),
        ("a: " + "[" * 40 + "]" * 40, "limit of 32 levels"),
        ("a: " + "[" * 100_000, "nesting"),
        ("[" * 100_000, "limit of 32 levels"),
        ('{"a": ' + "9" * 5000 + "}", "too many digits"),
        (" " * (limits.MAX_PROBLEM_BYTES + 1), "limit of 4,194,304 bytes"),
        (json.dumps(SPRING | {"modes": SPRING["modes"] * 257}), "limit of 256 modes"),
        (json.dumps(SPRING | {"modes": {"A": [[0] * 7] * 7}}), "limit of 6 states"),
        (json.dumps(SPRING | {"domain": ["x1 <= 1"] * 1001}), "limit of 1,000 inequalities"),
        ('{"format": "pwactl-certificate"}', "is a certificate"),
        ("MATLAB 5.0 MAT-file".ljust(124) + "\0\1IM", "pwactl convert"),
        ("\x89PNG\0\0\0\0\0", "is not text"),
        ("# nothing", "is empty"),
        ("paper_umax1", "expected an object"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_file_that_is_no_plant_or_past_a_limit_is_refused(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, ".yaml")


def test_a_wrong_path_or_name(tmp_path):
    with pytest.raises(InputError, match="did you mean 'cartpole'"):
        load_problem("cartpol")
    for path in (tmp_path, tmp_path / "absent.json"):
        with pytest.raises(InputError, match="cannot be read"):
            load_problem(path)


ODD = [None, True, "", "x", "x1 <= 0", [], {}, [[]], [None], 0, -1, 1e-320, 1e99, -1e308, 10**400]
ODD += [float("nan"), [[1, 2], [3]], [[[1]]], {"A": 1}, "[1 2; 3]", "\ud800", [0, 0], [[0, 0]]]


def damaged(data, rng):
    data = copy.deepcopy(data)
    for _ in range(rng.randint(1, 2)):
        places, stack = [], [data]
        for node in stack:
            for key in list(node) if isinstance(node, dict) else range(len(node)):
                places.append((node, key))
                stack += [node[key]] * isinstance(node[key], dict | list)
        (node, key), (other, other_key) = rng.choice(places), rng.choice(places)
        node[key] = copy.deepcopy(rng.choice([*ODD, *[other[other_key], [node[key]]] * 4]))
        if rng.random() < 0.15:
            del node[key]
    return data


def cut_and_spliced(content, rng):
    start = rng.randrange(len(content))
    filler = rng.choice([b"", rng.randbytes(2), bytes(rng.choices(b'[]{}:,-"&*!|\n 0e.', k=2))])
    return content[:start] + filler + content[start + rng.choice([0, 1, 5, 10_000]) :]


def count_refusals(seed, count, read):
    """Any error but pwactl's own escapes, and what is accepted must save as it was read."""
    rng, refused = random.Random(seed), 0
    plants = [bundled(name) for name in example_names()]
    for _ in range(count):
        data, suffix = rng.choice(plants), rng.choice([".json", ".json", ".yaml"])
        data = {key: value for key, value in data.items() if key not in ("description", "source")}
        dump = json.dumps if suffix == ".json" else yaml.safe_dump
        by_bytes = rng.random() < 0.3
        content = (
            cut_and_spliced(dump(data).encode(), rng) if by_bytes else dump(damaged(data, rng))
        )
        try:
            plant = read(content, suffix)
        except InputError:
            refused += 1
        else:
            assert load_problem(plant.to_dict()) == plant
    return refused


@pytest.mark.slow
def test_damaged_files_raise_only_our_error(read):
    assert 600 < count_refusals(0, 1000, read) < 1000


def test_the_published_schema_is_current_and_tells_good_files_from_bad():
    docs = Path(__file__).parents[2] / "docs"
    published = (docs / "problem.schema.json").read_text()
    schema_text = runpy.run_path(docs / "problem_schema.py")["schema_text"]
    assert json.loads(published) == json.loads(schema_text())
    jsonschema.Draft202012Validator.check_schema(json.loads(published))
    validator = jsonschema.Draft202012Validator(json.loads(published))
    for name in example_names():
        validator.validate(bundled(name))
        validator.validate(load_problem(name).to_dict())
    for wrong in ({"Ts": 1}, {"modes": [{"B": 1}]}, {"domain": {"low": 1}}, {"dynamics": ["x1"]}):
        assert not validator.is_valid(SPRING | wrong)


def test_the_examples_command(capsys, tmp_path):
    assert main(["examples"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert {row[0]: row[1:4] for row in rows}["cartpole_walls"] == ["4", "1", "3"]
    assert main(["examples", "obstacle"]) == 0
    assert json.loads(capsys.readouterr().out) == bundled("obstacle")
    assert main(["examples", "obstacle", "-o", str(tmp_path / "mine.yaml")]) == 0
    assert load_problem(tmp_path / "mine.yaml") == load_problem("obstacle")
    assert main(["examples", "obstacel"]) == 2
    assert "did you mean 'obstacle'" in capsys.readouterr().err


def test_the_manuals_two_files_say_the_same(read):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "formats.md").read_text(
        encoding="utf-8"
    )
    plain, typed = (page.split(f"```{kind}\n")[1].split("```")[0] for kind in ("json", "yaml"))
    assert read(plain) == read(typed, ".yaml")


def test_matlabs_empty_structs_mean_no_input():
    unset = {"inputs": {"lower": [], "upper": []}, "equilibrium": {"x": [], "u": []}}
    assert load_problem(bundled("sliding_trap") | unset) == load_problem("sliding_trap")


@pytest.fixture(scope="module")
def certificate():
    mesh = Triangulation([[-0.4], [0], [0.4]], [[0, 1], [1, 2]])
    return certify(load_problem("astrom_scalar"), Candidate(mesh, [1, 0, 1], [[0.8], [0], [-0.8]]))


def test_every_way_of_saving_a_certificate_gives_the_same_one(certificate, tmp_path):
    data, path = certificate.to_dict(), tmp_path / "saved"
    doubles = json.loads(json.dumps(data), parse_int=float)
    for form in (doubles, as_matlab_writes(data), with_words(data, str.title)):
        for text in (json.dumps(form, indent=1), yaml.safe_dump(form)):
            for encoding in ("utf-8", "utf-8-sig"):
                path.write_text(text, encoding=encoding, newline="\r\n")
                assert ClosedLoopCertificate.load(path).to_dict() == data


@pytest.mark.slow
def test_damaged_certificates_raise_only_our_error(certificate, tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "damaged.json", 0
    for _ in range(300):
        path.write_text(json.dumps(damaged(certificate.to_dict(), rng)))
        try:
            ClosedLoopCertificate.load(path)
        except PwactlError:
            refused += 1
    assert 200 < refused < 300


def test_a_file_may_ask_for_the_input_that_holds_its_set_point():
    data = load_problem("buck_converter").to_dict()
    data["equilibrium"]["u"] = "auto"
    assert load_problem(data).set_input == pytest.approx([5 / 12])
