store:
  parity: 5%
