package virt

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

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"
)

// libvirtsDirectories are where it makes what a domain needs.
var libvirtsDirectories = []string{"/var/lib/libvirt/qemu/", "/var/lib/libvirt/swtpm/", "/run/libvirt/", "/var/run/libvirt/"}

// A Lack is a need that this host does not meet.
type Lack struct {
	Need
	// Cause is nil unless libvirt could not look for it, as when the daemon for such things does not run.
	Cause error
}

// Lacks reports whether this host is without something. That is never so of an Image or an UnknownFile.
func (c *Conn) Lacks(ctx context.Context, need Need) (Lack, bool) {
	var err error
	switch need.Kind {
	case ActiveNetwork:
		err = c.findActiveNetwork(need.Name)
	case NetworkFilter:
		_, err = c.api.NwfilterLookupByName(need.Name)
	case Secret, SecretUsage:
		err = c.findSecret(need)
	default:
		return Lack{Need: need}, c.isWithout(ctx, need)
	}
	answer, _ := errors.AsType[libvirt.Error](err)
	absences := []libvirt.ErrorNumber{libvirt.ErrNoNetwork, libvirt.ErrNoNwfilter, libvirt.ErrNoSecret}
	if slices.Contains(absences, libvirt.ErrorNumber(answer.Code)) {
		return Lack{Need: need}, true
	}
	return Lack{Need: need, Cause: err}, err != nil
}

func (c *Conn) isWithout(ctx context.Context, need Need) bool {
	switch need.Kind {
	case BootFile, File, Share, Socket, MemoryFile:
		return isAbsent(need.Name)
	case Pipe:
		return isAbsent(need.Name) && isAbsent(need.Name+".in")
	case Output, KeptState:
		isLibvirts := slices.ContainsFunc(libvirtsDirectories, func(dir string) bool { return strings.HasPrefix(need.Name, dir) })
		return !isLibvirts && isAbsent(filepath.Dir(need.Name))
	case ListenAddress:
		return lacksAddress(ctx, need.Name)
	case ListenPort:
		return errors.Is(tryListening(ctx, need.Name), syscall.EADDRINUSE)
	case PortGroup:
		return c.lacksPortGroup(need.Name)
	case HostBridge, HostCard, Tap:
		return !hasCard(need.Name)
	case SecurityModel:
		return c.lacksSecurityModel(need.Name)
	case Partition:
		return need.Name != "/machine" // libvirt makes only that one. Where another lies depends on the host's cgroups.
	case HostCPUs:
		return !hostSysfs.hasAll(need.Name, "devices/system/cpu/online")
	case HostNodes:
		return !hostSysfs.hasAll(need.Name, "devices/system/node/online")
	case HugePages:
		return !hostSysfs.hasHugePages(need.Name)
	case PCIDevice, USBDevice, SCSIDevice, VhostSCSI, MediatedDevice:
		_, found := hostSysfs.findDevice(need)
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
	return errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) || isName && unknown.IsNotFound
}

func tryListening(ctx context.Context, address string) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return listener.Close()
}

// KindsOf says what a name stands for on this host: a network of libvirt's, a bridge, both or neither.
func (c *Conn) KindsOf(name string) (kinds []NetworkKind) {
	if _, err := c.api.NetworkLookupByName(name); err == nil {
		kinds = append(kinds, VirtualNetwork)
	}
	if hasCard(name) {
		kinds = append(kinds, Bridge)
	}
	return kinds
}

func hasCard(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

func (c *Conn) hasActiveNetwork(name string) bool { return c.findActiveNetwork(name) == nil }

func (c *Conn) findActiveNetwork(name string) error {
	network, err := c.api.NetworkLookupByName(name)
	if err != nil {
		return err
	}
	active, err := c.api.NetworkIsActive(network)
	if err == nil && active == 0 {
		return libvirt.Error{Code: uint32(libvirt.ErrNoNetwork)}
	}
	return err
}

// lacksPortGroup is false if the network is not there, which is a lack of its own.
func (c *Conn) lacksPortGroup(name string) bool {
	networkName, group, _ := strings.Cut(name, "/")
	network, err := c.api.NetworkLookupByName(networkName)
	if err != nil {
		return false
	}
	var parsed libvirtxml.Network
	xml, err := c.api.NetworkGetXMLDesc(network, 0)
	if err != nil || parsed.Unmarshal(xml) != nil {
		return false
	}
	return !slices.ContainsFunc(parsed.PortGroups, func(each libvirtxml.NetworkPortGroup) bool { return each.Name == group })
}

var secretUsageTypes = map[string]libvirt.SecretUsageType{
	"volume": libvirt.SecretUsageTypeVolume, "ceph": libvirt.SecretUsageTypeCeph, "iscsi": libvirt.SecretUsageTypeIscsi,
}

func (c *Conn) findSecret(need Need) error {
	if need.Kind == SecretUsage {
		kind, usage, _ := strings.Cut(need.Name, " ")
		_, err := c.api.SecretLookupByUsage(int32(secretUsageTypes[kind]), usage)
		return err
	}
	id, err := parseUUID(need.Name)
	if err != nil {
		return err
	}
	_, err = c.api.SecretLookupByUUID(id)
	return err
}

func (c *Conn) lacksSecurityModel(name string) bool {
	var capabilities libvirtxml.Caps
	xml, err := c.api.ConnectGetCapabilities()
	if name == "none" || err != nil || capabilities.Unmarshal(xml) != nil {
		return false
	}
	return !slices.ContainsFunc(capabilities.Host.SecModel, func(model libvirtxml.CapsHostSecModel) bool { return model.Name == name })
}

// Identity tells a device or a boot file of this host's from another of the same name. It is "" if that cannot be done.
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
