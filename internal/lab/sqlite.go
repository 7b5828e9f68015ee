package lab

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"libvirt.org/go/libvirtxml"
)

// SQLiteSpec is a guest that serves SQLite on a channel. Its disk must be a copy of the cache's sqlite.img.
func SQLiteSpec(name, disk string) Spec {
	channel := libvirtxml.DomainChannel{
		Source: &libvirtxml.DomainChardevSource{UNIX: &libvirtxml.DomainChardevSourceUNIX{}},
		Target: &libvirtxml.DomainChannelTarget{VirtIO: &libvirtxml.DomainChannelTargetVirtIO{Name: "sql"}},
	}
	return Spec{
		Name: name, MemoryMiB: 128, Disks: []Disk{{Path: disk}},
		Workload: &Workload{MemoryMiB: 1, HotKiB: 4, Debian: true},
		Edit: func(domain *libvirtxml.Domain) {
			domain.Devices.Channels = []libvirtxml.DomainChannel{channel}
			// QEMU 7.2's TCG leaves out the memory barriers of a guest that can have only one vCPU. The guest can then
			// miss a disk's interrupt, and wait for ever.
			domain.VCPU = &libvirtxml.DomainVCPU{Current: 1, Value: 2}
		},
	}
}

// errHungUp means that the guest's QEMU has ended, or that we have closed the connection.
var errHungUp = errors.New("the database has hung up")

// A database is a connection to the SQLite of such a guest.
type database struct {
	net.Conn
	lines *bufio.Reader
}

// dialDatabase does not wait for the guest to boot. The first query does.
func dialDatabase(h *Host, name string) (*database, error) {
	definition, err := h.Virsh("dumpxml", name)
	if err != nil {
		return nil, err
	}
	var domain libvirtxml.Domain
	if err := domain.Unmarshal(definition); err != nil {
		return nil, err
	}
	if len(domain.Devices.Channels) == 0 {
		return nil, fmt.Errorf("guest %s on %s has lost its channel", name, h.Name)
	}
	conn, err := net.Dial("unix", h.Path(domain.Devices.Channels[0].Source.UNIX.Path))
	if err != nil {
		return nil, err
	}
	return &database{conn, bufio.NewReader(conn)}, nil
}

// query runs some statements, and then selects one row. It fails if SQLite complains of any of them.
func (d *database) query(statements, columns string) (row string, err error) {
	// The tag tells this answer from one to an earlier client, which a guest that has moved may still owe.
	tag := fmt.Sprintf("row %d ", time.Now().UnixNano())
	if err := d.SetDeadline(time.Now().Add(bootLimit)); err != nil {
		return "", errHungUp
	}
	if _, err := fmt.Fprintf(d, "%s SELECT '%s', %s;\n", statements, tag, columns); err != nil {
		return "", errHungUp
	}
	for {
		line, err := d.readLine()
		if err != nil {
			return "", err
		}
		if row, isOurs := strings.CutPrefix(line, tag+"|"); isOurs {
			return strings.ReplaceAll(row, "|", " "), nil
		}
		if line != "" && !strings.HasPrefix(line, "row ") {
			return "", fmt.Errorf("SQLite says: %s", line)
		}
	}
}

// readLine drops a line that the end of QEMU has cut short.
func (d *database) readLine() (string, error) {
	line, err := d.lines.ReadString('\n')
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the database has not answered in %s", bootLimit)
	case err != nil:
		return "", errHungUp
	}
	return strings.TrimSpace(line), nil
}
