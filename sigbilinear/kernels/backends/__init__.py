"""The back ends that other libraries give. They take and return what the twins do."""
