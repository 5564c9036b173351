"""Complete subset averaging (Lee and Shin)."""
