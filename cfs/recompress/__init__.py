"""Re-encoding blocks with denser codecs: the policy, the worker, and the daemon that runs it when all is idle."""
