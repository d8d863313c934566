"""The paper's published figures (its own cohort, an A100), as (mean, sd)."""

Published = dict[str, tuple[float, float]]

NETWORK = {"mae_mm": (0.954, 0.262), "si": (0.096, 0.103), "seconds_per_frame": (0.147, 0.045)}
PUBLISHED: dict[str, Published] = {
    "mdm_in_plane": {
        "mae_mm": (1.180, 0.314),
        "si": (0.139, 0.086),
        "seconds_per_frame": (5.685, 0.120),
    },
    "ndm": {"mae_mm": (1.532, 0.243), "si": (0.187, 0.123), "seconds_per_frame": (0.110, 0.035)},
    "vndm": NETWORK,
    "paper_network": NETWORK,
    "k32": {"mae_mm": (1.246, 0.265), "si": (0.075, 0.053)},
    "k96": {"mae_mm": (1.067, 0.324), "si": (0.095, 0.070)},
    "a1_local_only": {"mae_mm": (1.079, 0.320), "si": (0.101, 0.080)},
    "a2_global_only": {"mae_mm": (1.216, 0.299), "si": (0.060, 0.049)},
    "a3_no_stage2": {"mae_mm": (1.310, 0.272), "si": (0.074, 0.055)},
    "a4_separated": {"mae_mm": (1.077, 0.290), "si": (0.117, 0.083)},
}
