package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

const debianRoot = "/debian"

// mountDebian makes the first disk a system that the lab can run commands in.
func mountDebian() error {
	for _, m := range [][3]string{
		{"/dev/vda", "", "ext4"}, {"dev", "/dev", "devtmpfs"}, {"pts", "/dev/pts", "devpts"}, {"shm", "/dev/shm", "tmpfs"},
		{"proc", "/proc", "proc"}, {"sys", "/sys", "sysfs"}, {"run", "/run", "tmpfs"},
	} {
		if err := errors.Join(os.MkdirAll(debianRoot+m[1], 0o755), unix.Mount(m[0], debianRoot+m[1], m[2], 0, "")); err != nil {
			return fmt.Errorf("mount %s: %w", m[0], err)
		}
	}
	return runInDebian("ip link set lo up && if [ -x /etc/rc.local ]; then /etc/rc.local; fi")
}

func runInDebian(script string) error {
	shell := exec.Command("/bin/sh", "-c", script)
	shell.Dir, shell.Env = "/", []string{"PATH=/usr/sbin:/usr/bin", "LANG=C.UTF-8"}
	shell.Stderr, shell.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Chroot: debianRoot}
	return shell.Run()
}
