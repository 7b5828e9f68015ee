package lab

import (
	"bufio"
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

//go:embed host.sh
var hostScript string

const (
	// Images is where both hosts keep disks.
	Images = "/var/lib/libvirt/images"
	// Shared is one directory that both hosts see.
	Shared = Images + "/shared"

	commandLimit = time.Hour
	startLimit   = time.Minute
)

// A Host is one libvirt host. Neither host can resolve the other's name.
type Host struct {
	Name    string
	Address string

	lab      string
	isHidden bool
	init     *exec.Cmd
	lifeline io.Closer
}

func startHost(lab, name, address, root string) (*Host, error) {
	cmd := exec.Command("bash", "-c", hostScript, "host", name, lab, root)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Setsid:     true,
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWUTS | unix.CLONE_NEWPID | unix.CLONE_NEWIPC,
	}
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	h := &Host{Name: name, Address: address, lab: lab, init: cmd, lifeline: lifeline}
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); line != "ready\n" {
		h.stop()
		return nil, fmt.Errorf("start host %s: %s", name, &complaints)
	}
	return h, nil
}

func (h *Host) stop() {
	h.lifeline.Close()
	_ = h.init.Wait() // it has said all it had to say
}

// Path returns the path by which the machine reaches a file of the host.
func (h *Host) Path(path string) string {
	return fmt.Sprintf("/proc/%d/root%s", h.init.Process.Pid, path)
}

// Command prepares a command to run on the host.
func (h *Host) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	enter := []string{"-t", strconv.Itoa(h.init.Process.Pid), "-m", "-n", "-u", "-p", "-i", name}
	cmd := exec.CommandContext(ctx, "nice", slices.Concat([]string{"-n", strconv.Itoa(-niceness()), "nsenter"}, enter, args)...)
	cmd.Env = []string{"PATH=" + h.lab + "/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL=C.UTF-8", "HOME=/run"}
	cmd.WaitDelay = time.Second
	return cmd
}

// Run runs a command on the host and returns its trimmed standard output. An
// error includes its standard error.
func (h *Host) Run(name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	cmd := h.Command(ctx, name, args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("on %s, %s %s: %w: %s", h.Name, name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), err
}

// Virsh runs virsh against the host's own libvirt.
func (h *Host) Virsh(args ...string) (string, error) {
	return h.Run("virsh", append([]string{"-q"}, args...)...)
}

// Spawn starts a program in the background, with its output in
// /var/log/SERVICE.log and its process ID in /run/SERVICE.lab-pid.
func (h *Host) Spawn(service, name string, args ...string) error {
	const script = `service=$1; shift; setsid "$@" </dev/null >>"/var/log/$service.log" 2>&1 & echo $! >"/run/$service.lab-pid"`
	_, err := h.Run("sh", append([]string{"-c", script, "spawn", service, name}, args...)...)
	return err
}

// PID returns the process ID, on the host, of something that Spawn started.
func (h *Host) PID(service string) (string, error) {
	return h.readPID("/run/" + service + ".lab-pid")
}

// QEMUPID returns the process ID, on the host, of a domain's QEMU.
func (h *Host) QEMUPID(domain string) (string, error) {
	return h.readPID("/run/libvirt/qemu/" + domain + ".pid")
}

func (h *Host) readPID(path string) (string, error) {
	pid, err := os.ReadFile(h.Path(path))
	return strings.TrimSpace(string(pid)), err
}

// Stop sends a signal to something that Spawn started, and waits for its end.
func (h *Host) Stop(service string, signal syscall.Signal) error {
	pid, err := h.PID(service)
	if err != nil {
		return err
	}
	return h.Kill(pid, signal)
}

// Kill sends a signal to a process of the host, and waits for its end.
func (h *Host) Kill(pid string, signal syscall.Signal) error {
	if _, err := h.Run("sh", "-c", fmt.Sprintf("kill -%d %s", signal, pid)); err != nil {
		return err
	}
	return Await(startLimit, func() error {
		if _, err := os.Stat(h.Path("/proc/" + pid)); err == nil {
			return fmt.Errorf("process %s on %s lives", pid, h.Name)
		}
		return nil
	})
}

// StartDaemon starts Handoff's daemon and waits until it answers.
func (h *Host) StartDaemon() error { return h.StartDaemonFrom("handoff") }

// StartDaemonFrom is StartDaemon with another binary.
func (h *Host) StartDaemonFrom(binary string) error {
	if err := h.Spawn("handoff", binary, "daemon"); err != nil {
		return err
	}
	return h.awaitSuccess("handoff", "status")
}

func (h *Host) awaitSuccess(name string, args ...string) error {
	return Await(startLimit, func() error {
		_, err := h.Run(name, args...)
		return err
	})
}

// AddPeer has h trust another host.
func (h *Host) AddPeer(peer *Host) error {
	fingerprint, err := peer.Run("handoff", "id")
	if err != nil {
		return err
	}
	address := peer.Address
	if peer.isHidden {
		address = "-"
	}
	_, err = h.Run("handoff", "peer", "add", peer.Name, address, fingerprint)
	return err
}

// HandoffURI is the URI by which the other host reaches h through Handoff.
func (h *Host) HandoffURI() string {
	return "qemu+unix:///system?socket=/run/handoff/peers/" + h.Name + ".sock"
}

// StockURI is the URI by which the other host reaches h without Handoff.
func (h *Host) StockURI() string { return "qemu+tcp://" + h.Address + "/system" }

// State returns a domain's state as virsh names it, or "absent".
func (h *Host) State(domain string) (string, error) {
	state, err := h.Virsh("domstate", domain)
	if err != nil && strings.Contains(err.Error(), "failed to get domain") {
		return "absent", nil
	}
	return state, err
}

// InNetwork calls f in the host's network namespace, where its sockets then stay.
func (h *Host) InNetwork(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with this goroutine
		namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", h.init.Process.Pid))
		if err == nil {
			err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
			namespace.Close()
		}
		if err == nil {
			err = f()
		}
		result <- err
	}()
	return <-result
}

// run runs a command on the machine itself.
func run(name string, args ...string) error {
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, bytes.TrimSpace(out))
	}
	return nil
}
