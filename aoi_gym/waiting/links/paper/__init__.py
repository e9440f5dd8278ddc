"""The paper's link."""
