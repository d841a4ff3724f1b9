"""The results of the language: present values, reserves, distributions, profit tests, surplus and solving."""
