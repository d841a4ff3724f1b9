"""From a checked contract and a policy's data to the schedule: arrays over a time grid."""
