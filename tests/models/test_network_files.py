import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.files import load_network, network_from_toml, network_to_toml, ready_made
from neulvm_ppl.network.parameters import stated_parameters, stated_sites, structure, with_values
from neulvm_ppl.network.schema import Connection, Network, Population, Pulse
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.simulation.simulate import simulate

TEXT = ready_made()["winner-take-all"].read_text()
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def parameters(low, high):
    value = st.floats(low, high)
    return value | st.builds(Free, value=st.none() | value, prior=st.sampled_from([None, "lognormal(0.5, 1)"]))


@st.composite
def networks(draw):
    names = draw(st.lists(st.text('EI1 é"\\.', min_size=1, max_size=4), min_size=1, max_size=3, unique=True))
    populations = [
        Population(
            name=name,
            size=draw(st.integers(1, 10**6)),
            sign=draw(st.sampled_from(["excitatory", "inhibitory", "mixed"])),
            threshold=draw(parameters(-50, 50)),
            tau_mem=draw(parameters(1e-3, 1)),
            delay=draw(st.floats(0, 0.1)),
            input=[Pulse(start=0, stop=1, amplitude=2)] * draw(st.integers(0, 2)),
        )
        for name in names
    ]
    connections = [
        Connection(
            source=p.name,
            target=draw(st.lists(st.sampled_from(names), min_size=1, unique=True)),
            weight=draw(parameters(-30, 0) if p.sign == "inhibitory" else parameters(0, 30)),
        )
        for p in populations[: draw(st.integers(0, 3))]
    ]
    return Network(populations=populations, connections=connections)


@quick
@given(networks())
def test_a_network_survives_its_file(network):
    assert network_from_toml(network_to_toml(network)) == network


@settings(quick, max_examples=200)
@given(
    st.sampled_from([i for i, line in enumerate(TEXT.splitlines()) if "=" in line and line[0] != "#"]),
    st.sampled_from(["nan", "-inf", "-1", "0", "1e300", "true", '""', '"x"', "[]", "[[1]]", "{}", "2024-01-01"]),
)
def test_any_value_is_read_or_refused_plainly(index, value):
    lines = TEXT.splitlines()
    lines[index] = f"{lines[index].split('=')[0]}= {value}"
    try:
        network_from_toml("\n".join(lines))
    except InputError as error:
        assert len(str(error)) < 250 and "pydantic" not in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tau_syn = 0.006", "tau_sin = 0.006", "populations.3: unknown key 'tau_sin'; did you mean 'tau_syn'"),
        ("{ value = 3.7 }", "{ valeu = 3.7 }", "did you mean 'value'"),
        ("size = 200\n", "", "populations.3: size: this key is required"),
        ("size = 200", "size = true", "populations.3: size"),
        ("size = 200", "size = 200.5", "populations.3: size: .*integer"),
        ("size = 200", "size = { value = 0 }", "give a number of neurons"),
        ("size = 200", 'size = { prior = "normal(200, 50)" }', "the prior of size must be positive"),
        ("size = 200", 'size = { prior = "lognormal(0.1, 1)" }', "needs a median from 1"),
        ("-19.968", "19.968", "I is inhibitory, but a weight from it is 19.968"),
        ('source = "E1"', 'source = ["E1", "I"]', "given twice|differ in sign"),
        ('source = "E2"', 'source = "E1"', "E1 -> I is given twice"),
        ('source = "E2"', 'source = "E3"', "there is no population 'E3'"),
        ('name = "E2"', 'name = "E1"', "share a name"),
        ("{ value = 9.984 }", '{ prior = "normal(0, 1)" }', "must be positive"),
        ("{ value = 3.7 }", '{ prior = "gauss(0, 1)" }', "cannot read the prior"),
        ("{ value = 3.7 }", "2024-01-01", "give a finite number"),
        ("{ value = 0.02 }", "20", "give it in seconds"),
        ("dt = 0.004", "dt = 4", "give it in seconds"),
        ("dt = 0.004", "dt = 1e-7", "from 0.00001 to 0.05"),
        ("dt = 0.004", "dt = 0.004\nwarmup = 1e9", "warmup: .* 1000"),
        ("size = 200", "size = 200000000000", "populations.3: size"),
        ("{ value = 3.7 }", "1" + "0" * 400, "give a finite number"),
        ("{ value = 3.7 }", "1" * 5000, "not valid TOML"),
        ("{ value = 3.7 }", "[" * 5000 + "]" * 5000, "nested"),
        ("{ value = 3.7 }", "{ a = " * 5000 + "1" + "}" * 5000, "nested"),
        ("tau_syn = 0.006", "a" + ' . "b".c' * 5000 + " = 1", "nested"),
        ("dt = 0.004", "dt = 0,004", "not valid TOML.*line 5"),
        ("format_version = 1", "format_version = 2", "upgrade"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(TEXT.replace(old, new, 1))
    with pytest.raises(InputError, match=f"mine.toml: .*({message})"):
        load_network(path)


def test_a_damaged_file_is_read_or_refused_plainly(tmp_path):
    path, whole, rng = tmp_path / "mine.toml", TEXT.encode(), np.random.default_rng(0)
    refusals = []
    for at in rng.integers(len(whole), size=100):
        for filling in (rng.bytes(1), bytes(64), b""):
            path.write_bytes(whole[:at] + filling + whole[at + (len(filling) or len(whole)) :])
            try:
                load_network(path)
            except InputError as error:
                refusals.append(str(error))
    assert len(refusals) > 100 and all(text.startswith(str(path)) and "\n" not in text for text in refusals)


def test_the_limits_of_a_network(tmp_path):
    populations = [Population(name=str(k), size=1) for k in range(101)]
    with pytest.raises(InputError, match="populations: there are 101, and the limit is 100"):
        Network(populations=populations)
    links = [Connection(source=str(s), target=str(t)) for s in range(100) for t in range(100)]
    assert len(Network(populations=populations[:100], connections=links).connections) == 10_000
    with pytest.raises(InputError, match=r"; and 95 more$"):
        Network(populations=[{"name": "no size"}] * 100)
    with pytest.raises(InputError, match="raise dt"):
        Network(populations=[Population(name="E", size=1, t_ref=0.1)], dt=1e-5, memory=0.05)
    (tmp_path / "big.toml").write_bytes(bytes(10_000_001))
    with pytest.raises(InputError, match="over 10 MB"):
        load_network(tmp_path / "big.toml")


def test_a_simulation_that_no_recording_could_hold_is_refused_before_it_runs():
    network = Network(populations=[Population(name="E", size=20_000, threshold=5, u_rest=5, tau_mem=0.01)], dt=0.02)
    with pytest.raises(InputError, match="lower record"):
        simulate(network, duration=1, record=10_001)
    with pytest.raises(InputError, match="lower duration or trials"):
        simulate(network, duration=400_000, trials=2, record=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    path = tmp_path / "winner-take-all.toml"
    path.write_text(TEXT, encoding=encoding, newline="\r\n")
    assert load_network(path) == load_network("winner-take-all")


def test_ready_made_networks_have_values_and_the_stated_free_parameters():
    free = {name: len(stated_sites(load_network(name))) for name in ready_made()}
    assert free == {
        "four-cell-types": 28,
        "cluster-states": 1,
        "cortical-microcircuit": 88,
        "driven-population": 5,
        "excitatory-inhibitory": 10,
        "shared-input": 6,
        "single-population": 5,
        "winner-take-all": 12,
    }
    with pytest.raises(InputError, match="did you mean 'winner-take-all'"):
        load_network("winner_take_all")


def test_tied_weights_move_together_and_absent_ones_stay_zero():
    network = with_values(load_network("winner-take-all"), {"J[E1->E1+I]": 1, "J[E2->E2+I]": 2, "J[I->E1+E2+I]": 3})
    np.testing.assert_array_equal(stated_parameters(network).J, [[1, 0, -3], [0, 2, -3], [1, 2, -3]])


def test_the_structure_hides_the_values_of_free_parameters():
    blind = structure(load_network("winner-take-all"))
    assert len(free_slots(blind)) == 12
    assert "value" not in network_to_toml(blind)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Beta(2.0, 5.0),
        dist.Cauchy(3.0, 0.5),
        dist.InverseGamma(3.0, 2.0),
        dist.TransformedDistribution(
            dist.Beta(2.0, 2.0), dist.transforms.AffineTransform(1.0, 8.0, dist.constraints.unit_interval)
        ),
        dist.TruncatedCauchy(4.0, 1.0, high=6.0),
        dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([2.0, 5.0]), 1.0)),
        dist.Normal(1.0, 2.0),
        dist.LogNormal(1.0, 0.5),
        dist.Uniform(-1.0, 3.0),
        dist.HalfNormal(2.0),
        dist.Exponential(0.5),
        dist.Gamma(2.0, 0.5),
        dist.StudentT(4.0, 1.0, 2.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TruncatedNormal(1.0, 2.0, low=-1.0, high=2.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_numpyro_prior_survives_the_network_file(prior):
    network = Network(populations=[Population(name="E", size=10, threshold=prior, u_rest=5, tau_mem=0.01)])
    (slot,) = free_slots(network_from_toml(network_to_toml(network)))
    values = np.linspace(*slot.prior.quantile(np.array([0.1, 0.9])), 2001)
    np.testing.assert_allclose(slot.prior.distribution().log_prob(values), prior.log_prob(values), atol=1e-5)
    assert np.trapezoid(np.exp(prior.log_prob(values)), values) == pytest.approx(0.8, abs=1e-3)
    assert slot.prior.standard_score(values[-1]) == pytest.approx(1.2816, abs=0.01)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (dist.Poisson(2.0), "continuous"),
        ("dist.Beta(-1, 2)", "invalid concentration"),
        ("dist.Normal(print(1))", "cannot read"),
        (type("Own", (dist.Laplace,), {})(), "your own model"),
        (dist.Normal(np.ones(2)), "scalar"),
    ],
)
def test_a_prior_that_no_file_can_hold_is_refused(prior, words):
    with pytest.raises(InputError, match=words):
        Free(prior=prior)


def test_a_name_gives_the_sign_and_a_file_must_confirm_it(tmp_path):
    assert [Population(name=name, size=9).sign for name in ("PV", "I2", "L4")] == ["inhibitory"] * 2 + ["excitatory"]
    assert Population(name="PV", size=9, sign="excitatory").sign == "excitatory"
    path = tmp_path / "mine.toml"
    text = '[[populations]]\nname = "PV"\nsize = 9\n[[connections]]\nsource = "PV"\ntarget = "PV"\nweight = '
    path.write_text(text + "-2")
    assert load_network(path).populations[0].sign == "inhibitory"
    for weight in ("{}", "2"):
        path.write_text(text + weight)
        with pytest.raises(InputError, match=r"inhibitory.*sign"):
            load_network(path)
