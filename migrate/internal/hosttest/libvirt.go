package hosttest

import (
	"errors"
	"net"
	"os"
	"sync"
	"testing"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/rpc"
)

// A State is a domain's.
type State string

// The states.
const (
	// Absent means that libvirt does not know the domain.
	Absent  State = ""
	ShutOff State = "shut off"
	// Incoming is from Prepare until Finish.
	Incoming State = "incoming"
	Paused   State = "paused"
	Running  State = "running"
)

// A Domain is what libvirt knows of a guest.
type Domain struct {
	Name, UUID string
	State      State
	// LiveXML is "" unless it has a QEMU, and StoredXML unless it is persistent.
	LiveXML, StoredXML string
	Autostarts         bool
	// HasJob means that it is being migrated or saved.
	HasJob bool
	// BalloonPeriods are the values that the period of its balloon's statistics has been set to, in order.
	BalloonPeriods []int32
	// FreeMemory is what its balloon reports, in bytes.
	FreeMemory int64
}

// A Libvirt is a fake libvirtd with room for one domain. It takes the place of the real one for the whole process, so
// tests that use it cannot run in parallel.
type Libvirt struct {
	t *testing.T
	// serving counts the connections, and the goroutines of QEMUs.
	serving sync.WaitGroup

	mu      sync.Mutex
	isDown  bool
	sockets map[net.Conn]bool
	hooks   map[rpc.Procedure]func() error
	domain  Domain
	qemu    *fakeQEMU // the latest, which may have ended
}

// RunWithoutLibvirt is a TestMain. It keeps the tests from this machine's own libvirt, whether or not they have a fake.
func RunWithoutLibvirt(m *testing.M) {
	virt.DialBy(func() (net.Conn, error) { return nil, errDown })
	dir, err := os.MkdirTemp("", "qemu-status")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir) //nolint:forbidigo // We have just made it.
	qemuproc.StatusDir = dir
	m.Run()
}

var errDown = errors.New("libvirtd is not running")

// NewLibvirt starts one that has no domain. The package's TestMain must be RunWithoutLibvirt.
func NewLibvirt(t *testing.T) *Libvirt {
	l := &Libvirt{t: t, sockets: map[net.Conn]bool{}, hooks: map[rpc.Procedure]func() error{}}
	virt.DialBy(l.dial)
	t.Cleanup(func() {
		l.SetDown(true)
		l.KillQEMU()
		l.serving.Wait()
	})
	return l
}

func (l *Libvirt) dial() (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isDown {
		return nil, errDown
	}
	client, server := net.Pipe()
	l.sockets[server] = true
	l.serving.Go(func() { l.serve(server) })
	return client, nil
}

// SetDown stops or starts the daemon. Stopping it closes its connections.
func (l *Libvirt) SetDown(isDown bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isDown = isDown
	if isDown {
		for socket := range l.sockets {
			socket.Close()
		}
	}
}

// Before has each call of a procedure run a hook first. If that fails, libvirt refuses the call with its error.
// A nil hook removes the earlier one.
func (l *Libvirt) Before(procedure rpc.Procedure, hook func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hooks[procedure] = hook
}

// Refuse makes each call of a procedure fail with this message.
func (l *Libvirt) Refuse(procedure rpc.Procedure, message string) {
	l.Before(procedure, func() error { return errors.New(message) })
}

// Domain returns the domain as it is now.
func (l *Libvirt) Domain() Domain {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.domain
}

// Edit changes the domain, as an operator might.
func (l *Libvirt) Edit(change func(*Domain)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.domain)
}

// Define is `virsh define`.
func (l *Libvirt) Define(xml string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	Must(l.t, l.define(xml))
}

// Create is `virsh create`.
func (l *Libvirt) Create(xml string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	Must(l.t, l.startQEMU(xml, Running))
}

// KillQEMU ends the domain's QEMU, if it has one.
func (l *Libvirt) KillQEMU() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endQEMU()
}

// Memory returns the stream that the latest QEMU has been sent.
func (l *Libvirt) Memory() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.qemu.stream()
}

// name gives the domain the name and the UUID of a definition.
func (l *Libvirt) name(xml string) error {
	definition, err := domxml.ParseDefinition(xml)
	if err != nil {
		return err
	}
	l.domain.Name, l.domain.UUID = definition.Name, definition.UUID
	return nil
}

func (l *Libvirt) define(xml string) error {
	if err := l.name(xml); err != nil {
		return err
	}
	l.domain.StoredXML = xml
	if l.domain.State == Absent {
		l.domain.State = ShutOff
	}
	return nil
}

func (l *Libvirt) startQEMU(xml string, state State) (err error) {
	if l.domain.LiveXML != "" {
		return errors.New("the domain is already active")
	}
	if err := l.name(xml); err != nil {
		return err
	}
	l.qemu, err = startQEMU(l.domain.Name, &l.serving)
	if err != nil {
		return err
	}
	l.domain.LiveXML, l.domain.State = xml, state
	return nil
}

func (l *Libvirt) endQEMU() {
	if l.domain.LiveXML == "" {
		return
	}
	l.qemu.end()
	l.domain.LiveXML, l.domain.State = "", ShutOff
	l.dropIfTransient()
}

func (l *Libvirt) dropIfTransient() {
	if l.domain.State == ShutOff && l.domain.StoredXML == "" {
		l.domain = Domain{}
	}
}
