import gc
import os
import re

import pytest
import torch
from hypothesis import HealthCheck, settings

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("TORCHLR_EXAMPLES", 25)),
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# Slow cases of behaviour that other tests cover too. `make test-all` runs them, and CI does not.
SLOW = re.compile(
    r"""test_a_killed_command_goes_on_with_resume
    |test_the_beam_keeps_its_volume
    |test_a_stand_in_leaves_no_atom
    |test_solutions_match_a_dense_solve.*gmres-(qtt|tntorch|tucker|ht-linear)
    |TestGMRES::test_it_solves_its_systems_in_every_format\[(?!tt)
    |test_a_users_preconditioner_saves_iterations\[gmres-operator
    |test_a_tutorial_runs_and_is_listed\[(compare_methods|simulator_on_dask|boundary_control)
    |test_compare_keeps_a_tree
    |test_a_field_that_is_too_coarse_is_named|test_ranks_adapt_to_the_tolerance\[(gmres|minres)
    |test_the_barrier_method_takes_every_linear_solver.*(gmres|minres)
    |test_a_model_is_solved_in_any_disguise\[mean-std|test_blocks_are_solved\[frobenius-gmres
    |test_curved_split_and_narrow_posteriors\[(banana|outbreak)
    |test_(a_linear_equation|an_evolution)\[(kernels|dirichlet)
    |test_a_reliable_design_takes_few_runs\[1e-06|test_published_optima\[shifted
    |test_failed_runs_are_named_or_skipped\[adjoint-True
    |TestStandIn::test_it_finds_the_optimum_in_every_format\[(?!tt)
    |TestGMRES::test_it_solves_complex_systems_or_refuses_them_by_name\[ht
    |test_no_eigenvalue_trajectory_or_nonlinear_solution_is_wrongly_converged\[0\]
    |test_the_solution_is_that_of_the_assembled_system\[changes2
    |test_more_controls_than_a_dense_hessian_would_suit\[mean-std
    |test_a_single_entry_is_found_with_a_pivot.*tt-cross
    |TestStandIn::test_(one_seed|an_earlier_solution|a_callback)
    |test_no_combination_of_features_is_wrongly_converged\[(15|30)
    |test_the_commands_run_on_small_instances\[problems
    |test_the_statistics_of_a_surrogate\[kernels
    |test_the_baselines_of_the_problems_solve_them\[(epidemic|obstacle|heat)
    |test_a_switch_and_a_constant_among|test_the_command_takes_a_problem_from
    |test_the_bound_brings_englands
    |test_noise_ends_within_the_budget.*1000000
    |test_the_reported_error_is_the_true_one.*kink-1e-06
    |test_the_gauntlet\[(water-filling|lasso)-other
    |test_an_interrupted_run_ends_where.*obstacle-options2
    """,
    re.VERBOSE,
)


def pytest_itemcollected(item):
    if SLOW.search(item.nodeid):
        item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # The collector need not visit the libraries and the tests again and again.


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The arrays of tests are small, and a second thread would only wait."""
    torch.set_num_threads(1)
