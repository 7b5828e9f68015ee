// Package doctor checks that a host can take part in handoffs.
package doctor

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/release"
	"handoff/internal/scriptlog"
	"handoff/internal/virt"
	"handoff/reduce"
	"handoff/storage"
)

// A Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Advice  Level = "advice"
	Problem Level = "problem"
)

// A Finding that is not OK has a fix.
type Finding struct {
	Level Level  `json:"level"`
	Check string `json:"check"`
	Found string `json:"found"`
	Fix   string `json:"fix,omitempty"`
}

const (
	littleSpace = 4 << 30
	renewWithin = 30 * 24 * time.Hour
)

type exam struct {
	settings *config.Config
	findings []Finding
}

func (e *exam) note(level Level, check, found, fix string) {
	e.findings = append(e.findings, Finding{level, check, strings.ReplaceAll(found, "\n", "; "), fix})
}

// Examine runs every check. If the configuration could not be loaded, unreadable says why.
func Examine(ctx context.Context, settings *config.Config, unreadable error) []Finding {
	e := &exam{settings: settings}
	switch {
	case os.Geteuid() != 0:
		e.note(Problem, "permissions", "Handoff's files and sockets are root's alone", "run this as root")
		return e.findings
	case unreadable != nil:
		e.note(Problem, "configuration", unreadable.Error(),
			"mend that file, or run `handoff init` if this host is new")
	default:
		e.note(OK, "configuration", "this host's fingerprint is "+settings.Identity.Fingerprint().String(), "")
	}
	e.libvirt(ctx)
	e.tools()
	e.hook()
	e.hookLabel()
	e.fuse()
	e.permissions()
	e.daemon()
	e.tethers()
	e.scripts(config.EventsDir)
	e.scriptFailures(scriptlog.Store(config.StateDir))
	e.bases()
	if unreadable == nil {
		e.warnings()
		e.sharedView()
		e.pools(ctx)
		e.guests(ctx)
		e.space()
		e.certificates()
		e.peers(ctx)
	}
	return e.findings
}

// These are the newest that `make test-newest` has passed on.
var (
	testedLibvirt = virt.Version{Major: 12, Minor: 9}
	testedQEMU    = virt.Version{Major: 11, Minor: 1}
)

func (e *exam) libvirt(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, virt.CallLimit)
	defer cancel()
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		e.note(Problem, "libvirt", err.Error(),
			"start libvirtd or virtqemud; if its socket wants a password, set libvirt_address")
		return
	}
	defer conn.Close()
	libvirt, err := conn.LibvirtVersion()
	if err != nil {
		e.note(Problem, "libvirt", err.Error(), "see libvirt's own log")
		return
	}
	qemu, err := conn.QEMUVersion()
	if err != nil {
		e.note(Problem, "libvirt", err.Error(), "install QEMU")
		return
	}
	e.note(OK, "libvirt", fmt.Sprintf("it answers, as libvirt %s with QEMU %s", libvirt, qemu), "")
	e.version("libvirt", libvirt, testedLibvirt)
	e.version("QEMU", qemu, testedQEMU)
	e.drivers(conn)
}

// drivers gives only advice, since many guests need none of them.
func (e *exam) drivers(conn *virt.Conn) {
	for _, driver := range conn.MissingDrivers() {
		fix := "install libvirt's driver for them"
		if strings.Contains(driver.Failure.Error(), driver.Daemon+"-sock") {
			fix = "run `systemctl enable --now " + driver.Daemon + ".socket`"
		}
		e.note(Advice, "libvirt",
			fmt.Sprintf("no guest that uses %s can come here: %v", driver.Serves, driver.Failure), fix)
	}
}

func (e *exam) version(program string, found, tested virt.Version) {
	if found.After(tested) {
		e.note(Advice, "version",
			fmt.Sprintf("%s %s is newer than %s, the newest that Handoff was tested with", program, found, tested),
			"upgrade Handoff, or first move a guest that does not matter")
	}
}

func (e *exam) tools() {
	if _, err := exec.LookPath("qemu-img"); err != nil {
		e.note(Problem, "qemu-img", "it is not on the PATH", "install qemu-utils, or qemu-img")
	}
	if !reduce.HasLibLZMA() {
		e.note(Advice, "liblzma", "without it, handoffs on slow links take up to a quarter longer",
			"install liblzma5 or xz-libs, and use a binary that was built with cgo")
	}
}

func (e *exam) hook() {
	binary, _ := os.Executable()
	text, err := os.ReadFile(hook.Path)
	stat, _ := os.Stat(hook.Path)
	switch {
	case err != nil || stat == nil || stat.Mode()&0o100 == 0:
		e.note(Problem, "hook", hook.Path+" is missing or not executable", "run `handoff init`")
	case !bytes.Equal(text, hook.Script(binary)):
		e.note(Problem, "hook", hook.Path+" does not call "+binary,
			"run `handoff init` with the binary that is to be used")
	case !libvirtHasHook(binary):
		e.note(Problem, "hook", "libvirt runs in a container that lacks "+hook.Path+" or "+binary,
			"mount both into it, and restart it; see \"Containers\" in docs/openstack.md")
	default:
		e.note(OK, "hook", "it calls "+binary, "")
	}
}

// hookLabel checks the hook's SELinux label. If libvirt may not run the hook, no guest can start.
func (e *exam) hookLabel() {
	enforce, _ := os.ReadFile("/sys/fs/selinux/enforce") // A host without SELinux has no such file.
	label := make([]byte, 256)
	size, err := syscall.Getxattr(hook.Path, "security.selinux", label)
	if string(enforce) == "1" && err == nil && !bytes.Contains(label[:size], []byte(":bin_t:")) {
		e.note(Advice, "SELinux",
			"the hook lacks the label that Handoff's module gives it, so libvirt may be unable to start any guest",
			"run /usr/share/handoff/selinux/install")
	}
}

func (e *exam) fuse() {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err == nil {
		device.Close()
		e.note(OK, "FUSE", "disks can be tracked", "")
		return
	}
	level := Advice // This is only advice, since the native path does not need it.
	if tracked, _ := storage.NewTracker(config.StateDir, config.RunDir).Domains(); len(tracked) > 0 {
		level = Problem
	}
	e.note(level, "FUSE", "disks cannot be tracked: "+err.Error(), "run `modprobe fuse`")
}

func (e *exam) permissions() {
	before := len(e.findings)
	for _, private := range []struct {
		path string
		open os.FileMode
	}{
		{config.Dir, 0o022},
		{config.EventsDir, 0o022},
		{filepath.Join(config.Dir, "key.pem"), 0o077},
		{config.StateDir, 0o077},
		{config.RunDir, 0o077},
	} {
		var stat syscall.Stat_t
		if syscall.Stat(private.path, &stat) == nil && (stat.Uid != 0 || os.FileMode(stat.Mode)&private.open != 0) {
			e.note(Problem, "permissions", private.path+" is open to others than root",
				fmt.Sprintf("run `chown root %s; chmod go= %[1]s`", private.path))
		}
	}
	if len(e.findings) == before {
		e.note(OK, "permissions", "the key and the state are root's alone", "")
	}
}

func (e *exam) daemon() {
	client := control.Client(control.Socket(config.RunDir))
	status, err := client.Status()
	switch {
	case err != nil:
		e.note(Problem, "daemon", "it does not answer", "run `systemctl enable --now handoff`, or `handoff daemon`")
	case status.Release != release.Version():
		e.note(Advice, "daemon",
			"its version is "+release.Name(status.Release)+", and this command's is "+release.Version(),
			"restart the daemon; running guests are not disturbed")
	default:
		e.note(OK, "daemon", "it listens on "+status.Listen, "")
	}
	e.replicas(status.Replicas)
	if len(status.Replicas) > 0 {
		e.recovery(client.ExamineReplicas())
	}
	for _, disk := range status.Disks {
		if disk.Problem != "" {
			e.note(Problem, "tracked disk", disk.Path+" has no server", disk.Problem)
		}
	}
	for _, h := range status.Handoffs {
		if h.Phase == control.Unknown {
			e.note(Problem, "handoff", fmt.Sprintf("the outcome for domain %q is unknown", h.Domain),
				"restore the link to "+h.Peer+", or see `handoff resolve --help`")
		}
	}
}

func (e *exam) bases() {
	bases, err := storage.NewCatalog(config.StateDir).Bases()
	if err != nil {
		e.note(Advice, "bases", err.Error(),
			"add that base again under another name, from the files that it was made of")
	} else if len(bases) == 0 {
		e.note(Advice, "bases", "there is none, but for backing files",
			"for faster handoffs, see `handoff base add --help`")
	}
	for _, base := range bases {
		if err := base.Check(); err != nil {
			e.note(Advice, "base "+base.Name, err.Error(),
				"restore that file, or add the base again under another name")
		} else {
			e.note(OK, "base "+base.Name, "its indexes are whole, and a sample of its blocks is unchanged", "")
		}
	}
}

func (e *exam) space() {
	for _, dir := range append([]string{config.StateDir}, e.settings.DiskDirectories...) {
		if _, err := os.Stat(dir); err != nil || strings.HasPrefix(dir, "/dev/") {
			continue
		}
		free, _, _ := storage.FreeSpace(dir)
		level, fix := OK, ""
		if free < littleSpace {
			level, fix = Advice, "free some; `handoff cache list` shows what Handoff holds"
		}
		if free == 0 {
			level = Problem
		}
		e.note(level, "space", humanize.IBytes(uint64(free))+" free in "+dir, fix)
	}
}
