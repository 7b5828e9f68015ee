package machine

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/crypto/ssh"

	"handoff/internal/lab"
)

const (
	// SpareDisk is an empty disk that each machine has, for LVM.
	SpareDisk = "/dev/vdb"

	bootLimit = 45 * time.Minute
	// service is the name under which the lab's host knows a machine's QEMU.
	service = "machine"
)

// A Machine is one whole host.
type Machine struct {
	Name    string
	Address string

	number   int
	security Security
	host     *lab.Host // where its QEMU runs
	dir      string    // has the same path here and on that host

	mu    sync.Mutex
	login *ssh.Client // nil while the machine is down
}

func newMachine(l *lab.Lab, host *lab.Host, number int, security Security) *Machine {
	return &Machine{
		Name:     host.Name,
		Address:  address(number),
		number:   number,
		security: security,
		host:     host,
		dir:      filepath.Join(l.Dir, host.Name),
	}
}

func (m *Machine) path(name string) string { return filepath.Join(m.dir, name) }

// The lab's host cannot see the cache, so QEMU inherits the image's files in this order.
var imageFiles = []string{"disk", "vmlinuz", "initrd"}

const (
	inheritedDisk   = "/proc/self/fd/3"
	inheritedKernel = "/proc/self/fd/4"
	inheritedInitrd = "/proc/self/fd/5"
)

// runWithImage runs a command on the lab's host, with the image's files open.
func (m *Machine) runWithImage(name string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	cmd := m.host.Command(ctx, name, args...)
	for _, name := range imageFiles {
		file, err := os.Open(filepath.Join(lab.Cache("machine"), name))
		if err != nil {
			return fmt.Errorf("find the machines' image (run `make setup-hosts`): %w", err)
		}
		defer file.Close()
		cmd.ExtraFiles = append(cmd.ExtraFiles, file)
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s for machine %s: %w: %s", name, m.Name, err, out)
	}
	return nil
}

func (m *Machine) createDisks() error {
	err := m.runWithImage("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", inheritedDisk, m.path("system.qcow2"))
	if err != nil {
		return err
	}
	_, err = m.host.Run("qemu-img", "create", "-f", "qcow2", m.path("spare.qcow2"), "1G")
	return err
}

// PowerOn boots the machine, and waits until systemd has started everything.
func (m *Machine) PowerOn() error {
	commandLine := fmt.Sprintf("root=/dev/vda rw console=ttyS0 mitigations=off init_on_alloc=0 no_timer_check security=%s "+
		"systemd.hostname=%s systemd.default_timeout_start_sec=600 systemd.default_device_timeout_sec=600", m.security, m.Name)
	err := m.runWithImage("qemu-system-x86_64",
		"-daemonize", "-pidfile", "/run/"+service+".lab-pid", "-nodefaults", "-display", "none", "-no-reboot",
		"-machine", "q35", "-accel", "tcg", "-cpu", "EPYC,+svm,+npt", "-m", "2G",
		"-uuid", fmt.Sprintf("6d616368-696e-4500-8000-%012d", m.number),
		"-kernel", inheritedKernel, "-initrd", inheritedInitrd, "-append", commandLine,
		"-chardev", "file,id=console,append=on,path="+m.path("console"), "-serial", "chardev:console",
		// QEMU's own caches end with it, but those of the kernel beneath it do not. So flushes need not go further.
		"-drive", "if=virtio,discard=unmap,cache=unsafe,file="+m.path("system.qcow2"),
		"-drive", "if=virtio,discard=unmap,cache=unsafe,file="+m.path("spare.qcow2"),
		"-netdev", "tap,id=net,script=no,downscript=no,ifname="+tap,
		"-device", "virtio-net-pci,netdev=net,romfile=,mac="+hardwareAddress(m.number),
		"-device", "virtio-rng-pci")
	if err != nil {
		return err
	}
	if err := lab.Await(bootLimit, m.logIn); err != nil {
		return fmt.Errorf("boot machine %s: %w\n%s", m.Name, err, m.Console())
	}
	// On a busy processor some small unit may run out of time, which does no harm.
	_, err = m.Run("systemctl is-system-running --wait || true; virsh version")
	return err
}

// CutPower stops the machine at once. What its kernel had not written is lost, and its
// peers are told nothing.
func (m *Machine) CutPower() error {
	defer m.logOut()
	return m.host.Stop(service, syscall.SIGKILL)
}

// ShutDown has systemd stop the machine, and waits until it is off.
func (m *Machine) ShutDown() error {
	pid, err := m.host.PID(service)
	if err != nil {
		return err
	}
	// The delay lets the command return before its connection is closed.
	if _, err := m.Run("systemd-run --on-active=2 --timer-property=AccuracySec=1 systemctl poweroff"); err != nil {
		return err
	}
	m.logOut()
	return lab.Await(bootLimit, func() error {
		if _, err := os.Stat(m.host.Path("/proc/" + pid)); err == nil {
			return fmt.Errorf("machine %s is still on", m.Name)
		}
		return nil
	})
}

// Console returns the end of what the machine has written to its console.
func (m *Machine) Console() string {
	const tail = 4000
	text, _ := os.ReadFile(m.path("console")) // A machine that never started has none.
	return string(text[max(0, len(text)-tail):])
}
