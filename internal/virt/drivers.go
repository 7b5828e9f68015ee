package virt

// A Driver is a part of libvirt beside the one for QEMU. On a host with modular daemons each has its own.
type Driver struct {
	Daemon string
	// Serves is for people.
	Serves string
	// Failure is libvirt's answer to a call for the driver.
	Failure error
}

// MissingDrivers returns those that a guest may need, and that do not answer.
func (c *Conn) MissingDrivers() (missing []Driver) {
	ask := func(daemon, serves string, count func() (int32, error)) {
		if _, err := count(); err != nil {
			missing = append(missing, Driver{daemon, serves, err})
		}
	}
	ask("virtnetworkd", "virtual networks", c.api.ConnectNumOfNetworks)
	ask("virtstoraged", "storage pools", c.api.ConnectNumOfStoragePools)
	ask("virtsecretd", "secrets", c.api.ConnectNumOfSecrets)
	ask("virtnwfilterd", "network filters", c.api.ConnectNumOfNwfilters)
	return missing
}
