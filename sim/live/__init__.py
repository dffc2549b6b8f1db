"""Run against a machine over OPC UA or Modbus, and serve a simulated one to rehearse on."""
