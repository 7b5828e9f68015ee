package doctor

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/virt"
)

// libvirtd may run in a container, as under kolla, and see other files at the same paths.

// openAsLibvirt opens a path as libvirtd would, or as this process would if none runs.
func openAsLibvirt(path string) (*os.File, error) {
	pid := virt.DaemonPID()
	if pid == 0 {
		return os.Open(path)
	}
	rootPath := fmt.Sprintf("/proc/%d/root", pid)
	root, err := os.Open(rootPath)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	// An absolute symlink must not lead back to our own root.
	how := unix.OpenHow{Flags: unix.O_RDONLY | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT}
	fd, err := unix.Openat2(int(root.Fd()), path, &how)
	if err != nil {
		return os.Open(filepath.Join(rootPath, path)) // Linux before 5.6 lacks that call.
	}
	return os.NewFile(uintptr(fd), path), nil
}

// statAsLibvirt returns nil for what libvirtd does not have.
func statAsLibvirt(path string) os.FileInfo {
	file, err := openAsLibvirt(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	stat, _ := file.Stat()
	return stat
}

func libvirtHasHook(binary string) bool {
	file, err := openAsLibvirt(hook.Path)
	if err != nil {
		return false
	}
	defer file.Close()
	text, err := io.ReadAll(file)
	return err == nil && bytes.Equal(text, hook.Script(binary)) && statAsLibvirt(binary) != nil
}

// sharedView checks that libvirtd and Handoff mean the same by the directories that both use.
func (e *exam) sharedView() {
	both := []string{"/run/libvirt/qemu", "/var/log/libvirt/qemu", config.RunDir, config.StateDir}
	both = append(both, e.settings.PeerDirectories()...)
	var differing []string
	for _, dir := range both {
		own, _ := os.Stat(dir) // A directory that both lack is no problem.
		libvirts := statAsLibvirt(dir)
		if (own != nil || libvirts != nil) && !os.SameFile(own, libvirts) {
			differing = append(differing, dir)
		}
	}
	if len(differing) > 0 {
		e.note(Problem, "container", "libvirt does not see what Handoff sees in "+strings.Join(differing, ", "),
			"give both the same mounts there; see \"Containers\" in docs/openstack.md")
	}
}
