"""A whole fit: its state, the run and its checks, draws, the guide, and saving."""

from .archive import Saved, load_fit, save_fit
from .draws import (
    check_count,
    draw,
    draw_hyperparameters,
    latent_sites,
    mean_of_draws,
    related_summaries,
)
from .earlier_state import rebind
from .engine import Engine
from .finish import Finished
from .first_state import first_state
from .fit import Fit, needs_float64
from .frozen import frozen_model, gridded_model
from .given import shown_name
from .guide import Guide, parameters
from .halting import Callback, halting
from .keywords import model_keywords, shares_num_particles, shares_run_keywords, takes
from .marginalize import marginalize
from .prepare import bind_model
from .running import Run, as_fit
from .site_chains import site_chains
from .state import SINGState
from .step_errors import StepErrors, accurate_step, is_coarse, step_errors
