"""The paper's auxiliary laws: GGa, DGGa, GGSM, IGa and IBGM."""
