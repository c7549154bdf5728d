"""A small three-level study with known answers, whose simulator keeps a log of its calls.

    y = (x - 1)^2 + u (1 + 2^-level),  u ~ N(0, 0.5^2),  level = 1, 2, 3

On the finest level the mean is (x - 1)^2 and sigma is 0.5625.
"""

SIGMA = 0.5625

SIMULATOR = """
import numpy as np

def run(inputs):
    with open("calls.log", "a") as log:
        log.write(f"{len(inputs['u'])}\\n")
    return {"y": (inputs["x"] - 1) ** 2 + inputs["u"] * (1 + 0.5 ** inputs["level"])}
"""

_INNER = """
method
  id_method 'UQ' model_pointer 'LEVELS'
  {method}
model
  id_model 'LEVELS' surrogate ensemble truth_model_pointer 'SIM'
  variables_pointer 'INPUTS' responses_pointer 'OUTPUTS'
model
  id_model 'SIM' simulation solution_level_control 'level' solution_level_cost 1 10 100
  variables_pointer 'INPUTS' responses_pointer 'OUTPUTS'
variables
  id_variables 'INPUTS'
  continuous_design 1 initial_point 3 descriptors 'x'
  normal_uncertain 1 means 0 std_deviations 0.5 descriptors 'u'
  discrete_state_set integer 1 elements 1 2 3 initial_state 3 descriptors 'level'
interface
  {interface}
responses
  id_responses 'OUTPUTS' response_functions 1 descriptors 'y' no_gradients no_hessians
"""

_OUTER = """
method
  id_method 'TOP' model_pointer 'NESTED'
  {method}
model
  id_model 'NESTED' nested sub_method_pointer 'UQ' primary_response_mapping 1 2
  variables_pointer 'DESIGN' responses_pointer 'GOAL'
variables
  id_variables 'DESIGN' active design
  continuous_design 1 initial_point 3 lower_bounds -2 upper_bounds 4 descriptors 'x'
responses
  id_responses 'GOAL' objective_functions 1 descriptors 'goal' no_gradients no_hessians
"""

MULTILEVEL = "multilevel_sampling pilot_samples 20 convergence_tolerance 1e-3 absolute"
ROBUST = f"{MULTILEVEL} allocation_target scalarization"
VECTORIZED = "python vectorized analysis_drivers 'toy_simulator.run'"


def write_toy(folder, method=MULTILEVEL, *, outer=None, environment="", interface=VECTORIZED):
    """Writes toy.in and its simulator. With `outer`, that method runs over mean + 2 sigma."""
    text = f"environment {environment}\n" + _INNER.format(method=method, interface=interface)
    if outer is not None:
        text += _OUTER.format(method=outer)
    (folder / "toy_simulator.py").write_text(SIMULATOR)
    (folder / "toy.in").write_text(text)
    return folder / "toy.in"


def simulated(folder):
    """How many simulations have really run there."""
    log = folder / "calls.log"
    return sum(map(int, log.read_text().split())) if log.exists() else 0


def within(estimate, truth, errors=4):
    return abs(estimate["value"] - truth) <= errors * estimate["std_error"]
