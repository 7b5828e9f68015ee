package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// The guest's kernel modules.
var modules = []string{
	"virtio_ring", "virtio", "virtio_pci_modern_dev", "virtio_pci_legacy_dev", "virtio_pci",
	"virtio_blk", "virtio_balloon", "virtio_console", "failover", "net_failover", "virtio_net", "efivarfs",
}

// Cache returns the path of something that `make setup` fetched.
func Cache(name string) string {
	return filepath.Join(cmp.Or(os.Getenv("HANDOFF_LAB_CACHE"), "/var/cache/handoff-lab"), name)
}

// Build compiles Handoff, with extra flags for `go build`, to the given path.
func Build(path string, flags ...string) error {
	return run("go", append(append([]string{"build", "-o", path}, flags...), "handoff/cmd/handoff")...)
}

// These are the commits of 0.1.0 and 0.2.0, whose protocol and files every later release must take.
const (
	Commit010 = "f87863c"
	Commit020 = "a999f2a"
)

// BuildCommit is Build for a commit of the repository that the caller runs in.
func BuildCommit(commit, path string, flags ...string) error {
	tree, err := os.MkdirTemp("", "handoff-commit-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(tree)
	const export = `set -o pipefail; git -C "$(git rev-parse --show-toplevel)" archive "$0" | tar -xC "$1"`
	if err := run("bash", "-c", export, commit, tree); err != nil {
		return err
	}
	// With -trimpath, it could take no dependency from what Go's cache has of the working tree's build.
	return run("go", slices.Concat([]string{"build", "-C", tree, "-o", path}, flags, []string{"./cmd/handoff"})...)
}

// Copy copies a file of the machine's, such as to a Host's Path.
func Copy(from, to string) error { return run("cp", from, to) }

// kernelFiles maps the base names in Debian's kernel package to their paths.
func kernelFiles() (map[string]string, error) {
	files := map[string]string{}
	err := filepath.WalkDir(Cache("kernel"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			name, _, _ := strings.Cut(entry.Name(), "-")
			files[entry.Name()], files[name+"-*"] = path, path
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("find the guest's kernel (run `make setup`): %w", err)
	}
	return files, nil
}

// A boot is the path of the guest's kernel, and the content of its initramfs.
type boot struct {
	kernel string
	initrd []byte
}

// guestBoot is made once, since that takes seconds and a process may start a hundred labs.
var guestBoot = sync.OnceValues(func() (boot, error) {
	dir, err := os.MkdirTemp("", "handoff-boot-")
	if err != nil {
		return boot{}, err
	}
	defer os.RemoveAll(dir)
	kernel, initrd, err := makeBoot(dir, modules)
	if err != nil {
		return boot{}, err
	}
	content, err := os.ReadFile(initrd)
	return boot{kernel, content}, err
})

// installBoot gives both hosts the guest's kernel and initramfs.
func (l *Lab) installBoot() error {
	boot, err := guestBoot()
	if err != nil {
		return err
	}
	for _, h := range l.Hosts() {
		err = errors.Join(err, run("cp", boot.kernel, h.Path(bootDir+"/vmlinuz")))
		err = errors.Join(err, os.WriteFile(h.Path(bootDir+"/initrd"), boot.initrd, 0o644))
	}
	return err
}

func initramfsIn(dir string) string { return filepath.Join(dir, "initramfs") }

// makeBoot returns the paths of the guest's kernel, and of an initramfs that it makes in dir.
func makeBoot(dir string, modules []string) (kernel, initrd string, err error) {
	files, err := kernelFiles()
	if err != nil {
		return "", "", err
	}
	tree := initramfsIn(dir)
	if err := os.MkdirAll(filepath.Join(tree, "modules"), 0o755); err != nil {
		return "", "", err
	}
	if err := run("env", "CGO_ENABLED=0", "go", "build", "-ldflags=-s", "-o", tree+"/init", "handoff/internal/lab/guest"); err != nil {
		return "", "", err
	}
	for i, name := range modules {
		if err := unpackModule(files, name, fmt.Sprintf("%s/modules/%02d-%s", tree, i, name)); err != nil {
			return "", "", err
		}
	}
	err = run("sh", "-c", `cd "$0" && find . | cpio --quiet -o -H newc >../initrd`, tree)
	return files["vmlinuz-*"], filepath.Join(dir, "initrd"), err
}

// RunInKernel runs a package's tests with the tag "kernel" on Debian's kernel, which has features that the
// machine's may lack. It works in dir, and returns what they print.
func RunInKernel(dir, pkg string, modules ...string) (string, error) {
	if err := run("env", "CGO_ENABLED=0", "go", "test", "-c", "-tags=kernel", "-ldflags=-s", "-o", initramfsIn(dir)+"/test", pkg); err != nil {
		return "", err
	}
	kernel, initrd, err := makeBoot(dir, modules)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), bootLimit)
	defer cancel()
	out, err := exec.CommandContext(ctx, "qemu-system-x86_64", "-m", "256", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", kernel, "-initrd", initrd, "-append", "console=ttyS0 quiet panic=-1 no_timer_check lab_test=/test").CombinedOutput()
	return string(out), err
}

func unpackModule(files map[string]string, name, to string) error {
	if path, ok := files[name+".ko"]; ok {
		return run("cp", path, to)
	}
	path, ok := files[name+".ko.xz"]
	if !ok {
		return nil // built into the kernel
	}
	image, err := exec.Command("xz", "-dc", path).Output()
	if err != nil {
		return fmt.Errorf("unpack %s: %w", path, err)
	}
	return os.WriteFile(to, image, 0o644)
}

// WriteSystemImage makes a sparse raw image that starts with up to content bytes
// of the kernel package's modules, each on a block boundary as in a file system.
// It is the same on every host.
func (h *Host) WriteSystemImage(path string, size, content int64) error {
	if err := os.MkdirAll(filepath.Dir(h.Path(path)), 0o755); err != nil {
		return err
	}
	image, err := os.Create(h.Path(path))
	if err != nil {
		return err
	}
	defer image.Close()
	var at int64
	err = filepath.WalkDir(Cache("kernel"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || at >= content || !entry.Type().IsRegular() || !strings.Contains(path, "/modules/") {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		n, err := io.Copy(io.NewOffsetWriter(image, at), io.LimitReader(file, content-at))
		at += (n + 4095) &^ 4095
		return err
	})
	return errors.Join(err, image.Truncate(size))
}
