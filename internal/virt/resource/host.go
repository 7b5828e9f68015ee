package resource

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// libvirtsDirectories are where libvirt itself makes what a domain needs.
var libvirtsDirectories = []string{
	"/var/lib/libvirt/qemu/", "/var/lib/libvirt/swtpm/", "/run/libvirt/", "/var/run/libvirt/",
}

// IsMissing reports whether this host lacks it. It is false for the kinds that only libvirt can look for.
func (n Need) IsMissing(ctx context.Context) bool {
	switch n.Kind {
	case BootFile, File, Share, Socket, MemoryFile:
		return isAbsent(n.Name)
	case Pipe:
		return isAbsent(n.Name) && isAbsent(n.Name+".in")
	case Output, KeptState:
		isBeneath := func(dir string) bool { return strings.HasPrefix(n.Name, dir) }
		return !slices.ContainsFunc(libvirtsDirectories, isBeneath) && isAbsent(filepath.Dir(n.Name))
	case ListenAddress:
		return lacksAddress(ctx, n.Name)
	case ListenPort:
		return errors.Is(tryListening(ctx, n.Name), syscall.EADDRINUSE)
	case HostBridge, HostInterface, Tap:
		return !HasInterface(n.Name)
	case Partition:
		// libvirt makes only this one. Where another lies depends on the host's cgroups.
		return n.Name != "/machine"
	case HostCPUs:
		return !hostSysfs.hasAll(n.Name, "devices/system/cpu/online")
	case HostNodes:
		return !hostSysfs.hasAll(n.Name, "devices/system/node/online")
	case HugePages:
		return !hostSysfs.hasHugePages(n.Name)
	case PCIDevice, USBDevice, SCSIDevice, VhostSCSI, MediatedDevice:
		_, found := hostSysfs.findDevice(n)
		return !found
	}
	return false
}

// isAbsent is false for a file that only libvirt may look at, or that QEMU looks for in its own directories.
func isAbsent(path string) bool {
	if !filepath.IsAbs(path) {
		return false
	}
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// lacksAddress asks the kernel, which knows of addresses that float between hosts.
func lacksAddress(ctx context.Context, address string) bool {
	err := tryListening(ctx, net.JoinHostPort(strings.Trim(address, "[]"), "0"))
	unknown, isName := errors.AsType[*net.DNSError](err)
	isNotLocal := errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT)
	return isNotLocal || isName && unknown.IsNotFound
}

func tryListening(ctx context.Context, address string) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return listener.Close()
}

// HasInterface reports whether this host has a network interface of that name.
func HasInterface(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

// Identity tells a device or a boot file of this host's from another of the same name.
// It is "" if that cannot be done.
func (n Need) Identity() string {
	switch {
	case n.Kind.IsDevice():
		identity, _ := hostSysfs.findDevice(n)
		return identity
	case n.Kind == BootFile:
		return digestOfBootFile(n.Name)
	}
	return ""
}

func digestOfBootFile(path string) string {
	const largest = 1 << 30
	if stat, err := os.Stat(path); err != nil || !stat.Mode().IsRegular() || stat.Size() > largest {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	digest := sha256.New()
	if _, err := io.Copy(digest, io.LimitReader(file, largest)); err != nil {
		return ""
	}
	return fmt.Sprintf("%x", digest.Sum(nil))
}
