"""The three experiments of Fazzi, Guglielmi and Lubich, beside the values that they publish."""

import control as ct

import control_passivity as ctp

A, B = [[-0.5, 1], [-1, -0.5]], [[0.5], [0.5]]
two_state = ct.ss(A, B, [[0.5, 0.5]], 0.5)
their_start = ct.ss(A, B, [[0.2018, 0.4615]], 0.5)
three_state = ct.ss([[-8, -4, -1.5], [4, 0, 0], [0, 1, 0]], [[2], [0], [0]], [[1, 1, 0.75]], -0.75)

experiments = [
    ("repair, C alone", 0.07941, ctp.nearest_passive, two_state, "C", their_start),
    # Their figure is measured from their start; from the model it is 0.2699.
    ("repair, all of X", 0.1141, ctp.nearest_passive, two_state, "ABCD", their_start),
    ("radius, all of X", 0.163287, ctp.nearest_nonpassive, three_state, "ABCD", None),
]
for title, published, solve, model, perturb, start in experiments:
    options = {"delta": 0.01, "kind": "bounded_real", "perturb": perturb}
    flow, auto = solve(model, algorithm="flow", initial=start, **options), solve(model, **options)
    print(f"{title}: published {published}, flow {flow.distance:.6f}, auto {auto.distance:.6f}")
    print("  step  kind          f(eps)       eps")
    for k, (eps, f, kind) in enumerate(flow.history):
        print(f"  {k:4}  {kind:11} {f:8.6f}  {eps:8.6f}")
