package virt

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// A Domain is a guest that libvirt knows.
type Domain struct {
	conn   *Conn
	handle libvirt.Domain
}

// Name returns the domain's name.
func (d Domain) Name() string { return d.handle.Name }

// UUID returns the domain's UUID, in its usual spelling.
func (d Domain) UUID() string { return domxml.UUID(d.handle.UUID).String() }

// Definition returns the domain as it runs, or as it will if it does not.
func (d Domain) Definition() (*domxml.Definition, error) {
	xml, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return nil, err
	}
	return domxml.ParseDefinition(xml)
}

// StoredXML returns all of the persistent definition, or "" if there is none.
func (d Domain) StoredXML() (string, error) { return d.storedXML(0) }

// MigratableStoredXML is StoredXML as libvirt would migrate it, without the defaults that
// an older libvirt would refuse.
func (d Domain) MigratableStoredXML() (string, error) {
	return d.storedXML(libvirt.DomainXMLMigratable)
}

func (d Domain) storedXML(flags libvirt.DomainXMLFlags) (string, error) {
	persistent, err := d.conn.api.DomainIsPersistent(d.handle)
	if libvirt.IsNotFound(err) {
		return "", nil
	} else if err != nil || persistent == 0 {
		return "", err
	}
	return d.conn.api.DomainGetXMLDesc(d.handle, flags|libvirt.DomainXMLInactive|libvirt.DomainXMLSecure)
}

// Capacity returns a disk's size, as the guest sees it.
func (d Domain) Capacity(target string) (int64, error) {
	_, capacity, _, err := d.conn.api.DomainGetBlockInfo(d.handle, target, 0)
	return int64(capacity), err
}

// HasLostDisk reports whether the guest's QEMU has closed one of its images. It does so when it cannot take a qcow2
// image over after a migration. It then refuses to resume once, and afterwards runs the guest with I/O errors.
func (d Domain) HasLostDisk() bool {
	definition, err := d.Definition()
	if err != nil {
		return false
	}
	return slices.ContainsFunc(definition.Disks, func(disk domxml.Disk) bool {
		_, err := d.Capacity(disk.Target)
		return err != nil && strings.Contains(err.Error(), "is ejected")
	})
}

// MigratableXML returns the definition that a migration would begin with.
func (d Domain) MigratableXML() (string, error) {
	return d.conn.api.DomainGetXMLDesc(d.handle, libvirt.DomainXMLMigratable|libvirt.DomainXMLSecure)
}

// Autostarts reports whether the guest starts with its host.
func (d Domain) Autostarts() (bool, error) {
	autostart, err := d.conn.api.DomainGetAutostart(d.handle)
	return autostart != 0, err
}

// AutostartsOnce reports whether the guest starts at the host's next boot only. It looks at libvirt's symlink,
// since there is no call for this before 11.2.
func (d Domain) AutostartsOnce() bool {
	_, err := os.Lstat("/etc/libvirt/qemu/autostart/" + d.Name() + ".xml.once")
	return err == nil
}

// SetAutostart is for a domain that has a stored definition.
func (d Domain) SetAutostart(isOn bool) error {
	if isOn {
		return d.conn.api.DomainSetAutostart(d.handle, 1)
	}
	return d.conn.api.DomainSetAutostart(d.handle, 0)
}

// A State is whether a domain has a QEMU, and whether that runs.
type State int

// The states.
const (
	Off State = iota
	Running
	Paused
	// PausedByMigration includes a pause whose reason libvirt lost in a restart.
	PausedByMigration
)

var migrationPauses = []libvirt.DomainPausedReason{
	libvirt.DomainPausedMigration, libvirt.DomainPausedPostcopy,
	libvirt.DomainPausedPostcopyFailed, libvirt.DomainPausedUnknown,
}

// State returns the domain's state. One that has gone is Off.
func (d Domain) State() (State, error) {
	state, reason, err := d.conn.api.DomainGetState(d.handle, 0)
	switch {
	case libvirt.IsNotFound(err):
		return Off, nil
	case err != nil || state == int32(libvirt.DomainShutoff):
		return Off, err
	case state == int32(libvirt.DomainRunning):
		return Running, nil
	case state == int32(libvirt.DomainPaused) && slices.Contains(migrationPauses, libvirt.DomainPausedReason(reason)):
		return PausedByMigration, nil
	}
	return Paused, nil
}

// Start resumes the guest from its managed save, if it has one.
func (d Domain) Start() error { return d.conn.api.DomainCreate(d.handle) }

// Suspend pauses the guest.
func (d Domain) Suspend() error { return d.conn.api.DomainSuspend(d.handle) }

// Resume lets the guest run.
func (d Domain) Resume() error { return d.conn.api.DomainResume(d.handle) }

// Destroy ends the domain's QEMU.
func (d Domain) Destroy() error { return d.conn.api.DomainDestroy(d.handle) }

// Undefine removes the definition and its records, and no file that they name.
func (d Domain) Undefine() error {
	const keepTPM = 1 << 6 // libvirt 8.9 and later
	const flags = libvirt.DomainUndefineKeepNvram | libvirt.DomainUndefineSnapshotsMetadata |
		libvirt.DomainUndefineCheckpointsMetadata
	err := d.conn.api.DomainUndefineFlags(d.handle, flags|keepTPM)
	if refusal, ok := errors.AsType[libvirt.Error](err); !ok || refusal.Code != uint32(libvirt.ErrInvalidArg) {
		return err
	}
	return d.conn.api.DomainUndefineFlags(d.handle, flags)
}

// Dump writes a running guest's memory to a file, as a migration stream.
func (d Domain) Dump(path string) error { return d.conn.api.DomainCoreDump(d.handle, path, 0) }

// Names returns the paths, networks and addresses of the domain as it runs, as it is stored and as it was saved.
func (d Domain) Names() (names resource.Names, err error) {
	for _, read := range []func() (string, error){d.MigratableXML, d.StoredXML, d.SavedXML} {
		document, err := read()
		if err != nil {
			return names, err
		}
		if err := names.Add(document); err != nil {
			return names, err
		}
	}
	return names, nil
}
