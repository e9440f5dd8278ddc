"""The second model: several sources share channels, and a scheduler picks who sends."""
