"""Results that Barbara, Wang and Manchester published with their CDC 2023 paper.

Source: github.com/nic-barbara/CDC2023-YoulaREN. Costs are relative to the base controller's, on their
100 test starts: (lowest, mean, highest) over six seeds. Critical sizes are means, at the applied size.
"""

#: (task, label): (lowest, mean and highest relative cost, critical attack size)
PUBLISHED: dict[tuple[str, str], tuple[float, float, float, float | None]] = {
    ("MagSusp-v0", "base controller"): (1.0, 1.0, 1.0, 0.00383),
    ("MagSusp-v0", "NMPC"): (0.645, 0.645, 0.645, None),
    ("MagSusp-v0", "Feedback-LSTM"): (0.678, 0.688, 0.698, 0.00348),
    ("MagSusp-v0", "Youla-γREN, γ = 1000"): (0.711, 0.718, 0.731, 0.00372),
    ("MagSusp-v0", "Youla-γREN, γ = 2000"): (0.656, 0.665, 0.677, 0.00404),
    ("MagSusp-v0", "Youla-γREN, γ = 250"): (0.759, 0.765, 0.776, 0.00388),
    ("MagSusp-v0", "Youla-γREN, γ = 500"): (0.731, 0.740, 0.757, 0.0038),
    ("MagSusp-v0", "Youla-REN"): (0.640, 0.659, 0.684, 0.00393),
    ("RotaryPendulum-v0", "base controller"): (1.0, 1.0, 1.0, 0.0394),
    ("RotaryPendulum-v0", "NMPC"): (0.591, 0.591, 0.591, None),
    ("RotaryPendulum-v0", "Feedback-LSTM"): (0.581, 0.599, 0.623, 0.0348),
    ("RotaryPendulum-v0", "Youla-γREN, γ = 100"): (0.626, 0.649, 0.676, 0.0669),
    ("RotaryPendulum-v0", "Youla-γREN, γ = 200"): (0.606, 0.626, 0.638, 0.0658),
    ("RotaryPendulum-v0", "Youla-γREN, γ = 25"): (0.740, 0.766, 0.803, 0.054),
    ("RotaryPendulum-v0", "Youla-γREN, γ = 50"): (0.674, 0.692, 0.713, 0.0683),
    ("RotaryPendulum-v0", "Youla-REN"): (0.610, 0.620, 0.644, 0.0631),
}
