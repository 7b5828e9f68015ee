package server

import (
	"net"
	"testing"
)

func TestOurTapAtHomeIsJustBelowTheGuests(t *testing.T) {
	for nic, want := range map[string]string{
		"52:54:00:77:00:01": "fe:54:00:77:00:00",
		"52:54:00:77:00:00": "fe:54:00:76:ff:ff",
		"fe:54:00:77:00:01": "fa:54:00:77:00:00",
		"02:00:00:00:00:00": "fc:ff:ff:ff:ff:ff",
	} {
		address, err := net.ParseMAC(nic)
		must(t, err)
		if got := belowGuestsTap(address).String(); got != want {
			t.Errorf("interface %s: got %s, want %s", nic, got, want)
		}
	}
}
