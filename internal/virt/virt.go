// Package virt is Handoff's connection to libvirt, and hides which binding provides that.
//
// The packages beneath it need no connection: domxml reads and edits a domain's XML, and resource knows what
// that XML names on its host.
package virt

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/digitalocean/go-libvirt"
	"github.com/digitalocean/go-libvirt/socket/dialers"

	"handoff/internal/virt/domxml"
)

// ErrNoDomain means that libvirt has no such domain, running or defined.
var ErrNoDomain = errors.New("no such domain")

// ErrDown means that nothing listens on libvirt's sockets.
var ErrDown = errors.New("neither libvirtd nor virtqemud answers")

var customDial atomic.Pointer[func() (net.Conn, error)]

// DialBy replaces libvirt's socket for this process, for a host whose socket asks for a password.
func DialBy(dial func() (net.Conn, error)) { customDial.Store(&dial) }

// Dial connects to virtqemud or libvirtd, whichever answers.
func Dial() (conn net.Conn, err error) {
	if dial := customDial.Load(); dial != nil {
		return (*dial)()
	}
	for _, path := range []string{"/run/libvirt/virtqemud-sock", "/run/libvirt/libvirt-sock"} {
		if conn, err = net.Dial("unix", path); err == nil {
			return conn, nil
		}
	}
	return nil, fmt.Errorf("%w; start one of them (%w)", ErrDown, err)
}

// DaemonPID returns the process ID of libvirtd or virtqemud, or 0 if neither runs.
func DaemonPID() int {
	for _, name := range []string{"virtqemud", "libvirtd"} {
		text, _ := os.ReadFile("/run/" + name + ".pid")
		pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		if command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); string(command) == name+"\n" {
			return pid
		}
	}
	return 0
}

// Reload makes a running libvirt daemon look for hooks again.
func Reload() error {
	if pid := DaemonPID(); pid != 0 {
		return syscall.Kill(pid, syscall.SIGHUP)
	}
	return nil
}

// A Conn is a connection to this host's QEMU driver.
type Conn struct {
	api     *libvirt.Libvirt
	socket  net.Conn
	closing sync.Once
}

const (
	// CallLimit is ample for a few calls. libvirt itself waits up to 30 s for a busy domain.
	CallLimit    = time.Minute
	goodbyeLimit = 100 * time.Millisecond
)

// ConnectWithin opens a connection that closes when ctx ends.
func ConnectWithin(ctx context.Context) (*Conn, error) {
	socket, err := Dial()
	if err != nil {
		return nil, err
	}
	c := &Conn{api: libvirt.NewWithDialer(dialers.NewAlreadyConnected(socket)), socket: socket}
	opening, opened := context.WithTimeoutCause(ctx, CallLimit, errors.New("it does not answer"))
	defer opened()
	keepOpen := context.AfterFunc(opening, func() { socket.Close() })
	err = c.api.ConnectToURI(libvirt.QEMUSystem)
	if !keepOpen() {
		err = context.Cause(opening)
	}
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("connect to libvirt: %w", err)
	}
	context.AfterFunc(ctx, c.Close)
	return c, nil
}

// Close makes calls under way fail. It says goodbye, or libvirt would log an error,
// but does not wait long for a busy libvirt.
func (c *Conn) Close() {
	c.closing.Do(func() {
		defer time.AfterFunc(goodbyeLimit, func() { c.socket.Close() }).Stop()
		_ = c.api.Disconnect()
		c.socket.Close()
	})
}

// A Version is a release of libvirt or QEMU, without its third number.
type Version struct{ Major, Minor int }

func versionOf(number uint64) Version {
	return Version{int(number / 1_000_000), int(number / 1000 % 1000)}
}

func (v Version) String() string { return fmt.Sprintf("%d.%d", v.Major, v.Minor) }

// After reports whether v is the later release.
func (v Version) After(other Version) bool {
	return v.Major > other.Major || v.Major == other.Major && v.Minor > other.Minor
}

// QEMUVersion returns the version of the host's usual QEMU.
func (c *Conn) QEMUVersion() (Version, error) {
	number, err := c.api.ConnectGetVersion()
	return versionOf(number), err
}

// LibvirtVersion returns the version of the libvirt that answers.
func (c *Conn) LibvirtVersion() (Version, error) {
	number, err := c.api.ConnectGetLibVersion()
	return versionOf(number), err
}

// Define makes a domain persistent, or replaces its definition.
func (c *Conn) Define(xml string) error {
	_, err := c.api.DomainDefineXML(xml)
	return err
}

// Domains lists all domains, running or not.
func (c *Conn) Domains() (domains []Domain, err error) {
	all, _, err := c.api.ConnectListAllDomains(1, 0)
	for _, handle := range all {
		domains = append(domains, Domain{c, handle})
	}
	return domains, err
}

// Find takes what a person has typed, as virsh does: a domain's UUID, or else its name, which may look like a UUID.
func (c *Conn) Find(key string) (Domain, error) {
	domain, err := c.Lookup(key)
	if !errors.Is(err, ErrNoDomain) {
		return domain, err
	}
	handle, err := c.api.DomainLookupByName(key)
	return c.found(handle, key, err)
}

// Lookup takes a UUID or a name. Unlike Find, it never tries a UUID as a name: the guest that a stored record
// means may be gone, and another guest may have that UUID as its name.
func (c *Conn) Lookup(key string) (Domain, error) {
	var handle libvirt.Domain
	id, err := domxml.ParseUUID(key)
	if err == nil {
		handle, err = c.api.DomainLookupByUUID(libvirt.UUID(id))
	} else {
		handle, err = c.api.DomainLookupByName(key)
	}
	return c.found(handle, key, err)
}

func (c *Conn) found(handle libvirt.Domain, key string, err error) (Domain, error) {
	if libvirt.IsNotFound(err) {
		err = fmt.Errorf("%w: %q", ErrNoDomain, key)
	}
	return Domain{c, handle}, err
}
