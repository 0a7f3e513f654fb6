"""The public names."""

from . import plots
from .analysis.activity import infer_activity
from .analysis.arviz_view import for_arviz
from .analysis.comparison import compare, elpd
from .analysis.criticism import predictive_checks
from .analysis.dynamics import fixed_points
from .analysis.identification import identifiability
from .analysis.meta import meta_analysis
from .analysis.numpyro_view import init_to_fit
from .analysis.planning import plan, rehearse
from .analysis.prediction import predict, score
from .analysis.protocols import predict_response
from .analysis.pulses import predict_pulse
from .analysis.summary import summary
from .analysis.trials import activity_by_trial, responses
from .analysis.wiring import connections
from .errors import DataWarning, InferenceWarning, InputError
from .grouping.groups import group_units
from .inference.batch import run_many
from .inference.fitting import fit
from .inference.own_draws import from_draws
from .inference.sampling import sample
from .io.export import to_pynapple
from .io.read import read
from .likelihood.marginal import marginal_model
from .many_animals import fit_animals
from .models.binning import bin_recording
from .models.neulvm import model
from .network.fields import Free
from .network.files import load_network, network_to_toml
from .network.inputs import Gain, Opsin, Pulse, SharedInput, Tuning
from .network.schema import Connection, Network, Population
from .plots.reporting import report
from .recording.measures import count_switches
from .recording.recording import Recording, Stimulus
from .results import load, network_of, problems_of, recording_of, save
from .scaffolding import init
from .simulation.micro import Heterogeneity
from .simulation.nest_export import to_nest
from .simulation.simulate import simulate

__all__ = [
    "Connection",
    "DataWarning",
    "Free",
    "Gain",
    "Heterogeneity",
    "InferenceWarning",
    "InputError",
    "Network",
    "Opsin",
    "Population",
    "Pulse",
    "Recording",
    "SharedInput",
    "Stimulus",
    "Tuning",
    "activity_by_trial",
    "bin_recording",
    "compare",
    "connections",
    "count_switches",
    "elpd",
    "fit",
    "fit_animals",
    "fixed_points",
    "for_arviz",
    "from_draws",
    "group_units",
    "identifiability",
    "infer_activity",
    "init",
    "init_to_fit",
    "load",
    "load_network",
    "marginal_model",
    "meta_analysis",
    "model",
    "network_of",
    "network_to_toml",
    "plan",
    "plots",
    "predict",
    "predict_pulse",
    "predict_response",
    "predictive_checks",
    "problems_of",
    "read",
    "recording_of",
    "rehearse",
    "report",
    "responses",
    "run_many",
    "sample",
    "save",
    "score",
    "simulate",
    "summary",
    "to_nest",
    "to_pynapple",
]
