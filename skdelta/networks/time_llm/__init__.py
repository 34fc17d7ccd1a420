"""Time-LLM (Jin et al. 2024): a frozen language model, reprogrammed to read patches."""
