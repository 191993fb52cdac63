"""The paper's baselines that integrate no vector field: DGM, N-BEATS and PredRNN++."""
