package virt

import (
	"errors"
	"syscall"
	"time"

	"github.com/digitalocean/go-libvirt"
)

// ErrLost means that libvirt hung up, as it does when it is restarted.
var ErrLost = errors.New("lost the connection to this host's libvirt, which may have been restarted")

// Explain returns ErrLost in place of the binding's words for a connection that has closed, such as a bare EINVAL.
func (c *Conn) Explain(err error) error {
	isClosed := errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
	if errors.Is(err, libvirt.ErrInterrupted) || isClosed && c.isLost() {
		return ErrLost
	}
	return err
}

// isLost waits a moment, since calls fail before the binding says why.
func (c *Conn) isLost() bool {
	select {
	case <-c.api.Disconnected():
		return true
	case <-time.After(goodbyeLimit):
		return false
	}
}
