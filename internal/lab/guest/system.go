package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"
)

func mountSystem() error {
	for dir, kind := range map[string]string{"/dev": "devtmpfs", "/proc": "proc", "/sys": "sysfs"} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
		if err := unix.Mount(kind, dir, kind, 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", dir, err)
		}
	}
	return nil
}

// loadModules puts off a module that needs another, as kernels differ in the order.
func loadModules() error {
	queue, err := filepath.Glob("/modules/*")
	for tries := len(queue) * len(queue); err == nil && len(queue) > 0; tries-- {
		path := queue[0]
		queue = queue[1:]
		var image []byte
		if image, err = os.ReadFile(path); err != nil {
			break
		}
		switch failure := unix.InitModule(image, ""); {
		case failure == nil, errors.Is(failure, unix.ENODEV): // efivarfs, under a BIOS
		case errors.Is(failure, unix.ENOENT) && tries > 0:
			queue = append(queue, path)
		default:
			err = fmt.Errorf("load %s: %w", path, failure)
		}
	}
	return err
}

func openRaw(path string) (*os.File, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	raw := unix.Termios{Cflag: unix.B115200 | unix.CS8 | unix.CREAD | unix.CLOCAL}
	raw.Cc[unix.VMIN] = 1
	return os.NewFile(uintptr(fd), path), unix.IoctlSetTermios(fd, unix.TCSETS, &raw)
}

const (
	efiVariables = "/sys/firmware/efi/efivars"
	efiVariable  = efiVariables + "/Lab-6f1c0b52-7a0e-4d51-9a43-2f5f4c1d8e77"
	// Non-volatile, and visible both at boot and at run time.
	efiAttributes = "\x07\x00\x00\x00"
)

func mountEFIVariables() error {
	if err := unix.Mount("efivarfs", efiVariables, "efivarfs", 0, ""); !errors.Is(err, unix.EBUSY) {
		return err
	}
	return nil
}

func writeEFIVariable(value string) error {
	if err := mountEFIVariables(); err != nil {
		return err
	}
	if old, err := os.Open(efiVariable); err == nil { // efivarfs makes it immutable
		if err := errors.Join(unix.IoctlSetPointerInt(int(old.Fd()), unix.FS_IOC_SETFLAGS, 0), old.Close()); err != nil {
			return err
		}
	}
	return os.WriteFile(efiVariable, []byte(efiAttributes+value), 0o600)
}

func readEFIVariable() (string, error) {
	if err := mountEFIVariables(); err != nil {
		return "", err
	}
	content, err := os.ReadFile(efiVariable)
	if err != nil {
		return "", err
	}
	return string(content[len(efiAttributes):]), nil
}

// exchangeWithTPM sends one command and returns the response, both in hex.
func exchangeWithTPM(command string) (string, error) {
	request, err := hex.DecodeString(command)
	if err != nil {
		return "", err
	}
	tpm, err := os.OpenFile("/dev/tpm0", os.O_RDWR, 0)
	if err != nil {
		return "", err
	}
	defer tpm.Close()
	// Fd makes the file blocking; otherwise the read does not wait for the TPM.
	fd := int(tpm.Fd())
	if _, err := unix.Write(fd, request); err != nil {
		return "", err
	}
	response := make([]byte, 4096)
	n, err := unix.Read(fd, response)
	return hex.EncodeToString(response[:max(n, 0)]), err
}

// runAndStop runs Go tests in place of the workload. They print how they went.
func runAndStop(test string) {
	cmd := exec.Command(test, "-test.v")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stdout
	_ = cmd.Run()
	must(unix.IoctlSetInt(int(os.Stdout.Fd()), unix.TCSBRK, 1)) // This waits for the console.
	must(unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART))
}
