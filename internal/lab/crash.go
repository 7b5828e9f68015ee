package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Crash kills a domain's QEMU, the daemon and libvirtd at once, and takes away what they had in /run. The page cache
// stays, since the hosts share the machine's kernel. So does the network: cut the link for a host that is silent.
func (h *Host) Crash(domain string) error {
	qemu, errQEMU := h.QEMUPID(domain)
	daemon, errDaemon := h.PID("handoff")
	libvirtd, errLibvirtd := h.PID("libvirtd")
	if err := errors.Join(errQEMU, errDaemon, errLibvirtd); err != nil {
		return err
	}
	// QEMU is last, so that neither of the others sees it end.
	victims := []string{daemon, libvirtd, qemu}
	if _, err := h.Run("sh", "-c", "kill -KILL "+strings.Join(victims, " ")); err != nil {
		return err
	}
	err := Await(startLimit, func() error {
		if slices.ContainsFunc(victims, h.hasProcess) {
			return fmt.Errorf("one of the processes %s on %s lives", victims, h.Name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := h.Run("rm", "-r", "/run/handoff", "/run/libvirt/qemu"); err != nil {
		return err
	}
	return errors.Join(h.outdateLabels("/var/lib/libvirt"), h.outdateLabels("/var/log/libvirt"))
}

// outdateLabels makes libvirt's notes of the files that it has given to a QEMU seem to be from an earlier boot.
func (h *Host) outdateLabels(dir string) error {
	const bootTime = "trusted.libvirt.security.timestamp_dac"
	return filepath.WalkDir(h.Path(dir), func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			_ = unix.Lsetxattr(path, bootTime, []byte("1"), unix.XATTR_REPLACE) // Most files have no such note.
		}
		return err
	})
}

// Boot brings a host back after Crash.
func (h *Host) Boot() error {
	if err := h.StartLibvirt(); err != nil {
		return err
	}
	return h.StartDaemon()
}
