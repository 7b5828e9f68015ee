package lab

import (
	"errors"
	"os"
	"syscall"
)

// siblings are the daemons that run beside virtqemud. Each is a service of its own name.
var siblings = []string{"virtnetworkd", "virtnodedevd", "virtnwfilterd", "virtsecretd", "virtstoraged", "virtproxyd"}

// IsModular reports whether the host has virtqemud and its siblings, and no libvirtd.
func (h *Host) IsModular() bool {
	_, err := os.Stat(h.Path("/usr/sbin/virtqemud"))
	return err == nil
}

// LibvirtDaemon returns the program that runs the host's guests.
func (h *Host) LibvirtDaemon() string {
	if h.IsModular() {
		return "virtqemud"
	}
	return "libvirtd"
}

// LibvirtSocket returns where that program listens.
func (h *Host) LibvirtSocket() string {
	if h.IsModular() {
		return "/run/libvirt/virtqemud-sock"
	}
	return "/run/libvirt/libvirt-sock"
}

// StartLibvirt starts libvirt and waits until it answers. The service "libvirtd" is LibvirtDaemon,
// so that a test can stop it on any host.
func (h *Host) StartLibvirt() error {
	var err error
	if h.IsModular() {
		err = errors.Join(h.startSiblings(), h.Spawn("libvirtd", "virtqemud"))
	} else {
		err = h.Spawn("libvirtd", "libvirtd", "--listen")
	}
	if err != nil {
		return err
	}
	return h.awaitSuccess("virsh", "list")
}

// startSiblings starts those that do not run, and waits for their sockets.
func (h *Host) startSiblings() error {
	for _, name := range siblings {
		if pid, err := h.PID(name); err == nil && h.hasProcess(pid) {
			continue
		}
		if err := h.Spawn(name, name); err != nil {
			return err
		}
	}
	for _, name := range siblings {
		socket := "/run/libvirt/" + name + "-sock"
		if name == "virtproxyd" {
			socket = "/run/virtproxyd/libvirt-sock"
		}
		if err := h.awaitSuccess("test", "-S", socket); err != nil {
			return err
		}
	}
	return nil
}

func (h *Host) hasProcess(pid string) bool {
	_, err := os.Stat(h.Path("/proc/" + pid))
	return err == nil
}

// StopSiblings leaves virtqemud as the only daemon of a modular host.
func (h *Host) StopSiblings() (err error) {
	for _, name := range siblings {
		err = errors.Join(err, h.Stop(name, syscall.SIGTERM))
	}
	return err
}
