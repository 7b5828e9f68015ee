// Package resource knows what a domain's definition names on its host: files, networks, addresses, devices and CPUs.
// It lists those, gives them other names, and looks for the ones that can be found without asking libvirt.
package resource

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"handoff/internal/virt/internal/xmltree"
)

// A NeedKind is a kind of thing that a definition can name on its host. Its value is a format for
// messages, which takes the thing's name.
type NeedKind string

// The kinds that are named by a path.
const (
	// Image is a disk's file, which has a plan of its own.
	Image NeedKind = "the image %s"
	// KeptState is what the firmware, the TPM or a pstore keeps. libvirt makes it anew if it is not there.
	KeptState NeedKind = "a directory for its state in %s"
	// MemoryFile has the content of an NVDIMM or of virtio-pmem.
	MemoryFile NeedKind = "its persistent memory in %s"
	// BootFile is read into the guest at each start.
	BootFile NeedKind = "the boot file %s"
	File     NeedKind = "the file %s"
	// Share is what the guest mounts by 9p or virtiofs.
	Share NeedKind = "the shared directory %s"
	Pipe  NeedKind = "the pipe %s"
	// Output is a log or a socket that QEMU makes.
	Output NeedKind = "a directory for %s"
	// Socket is another program's.
	Socket      NeedKind = "the socket %s"
	UnknownFile NeedKind = "the path %s"
)

// The other kinds.
const (
	ListenAddress NeedKind = "the address %s to listen on"
	ListenPort    NeedKind = "a free port at %s"
	ActiveNetwork NeedKind = "an active network %q"
	// PortGroup is named as NETWORK/GROUP.
	PortGroup     NeedKind = "the port group %s"
	HostBridge    NeedKind = "the bridge %q"
	HostInterface NeedKind = "the network interface %q"
	Tap           NeedKind = "the tap device %q"
	NetworkFilter NeedKind = "the nwfilter %q"
	Secret        NeedKind = "the secret %s"
	// SecretUsage is named as TYPE USAGE.
	SecretUsage   NeedKind = "a secret for %s"
	SecurityModel NeedKind = "the security driver %q"
	Partition     NeedKind = "the cgroup partition %s"
	HostCPUs      NeedKind = "the host CPUs %s"
	HostNodes     NeedKind = "the NUMA nodes %s"
	// HugePages is named by a size in KiB, or by anySize.
	HugePages NeedKind = "huge pages of %s"

	PCIDevice NeedKind = "the PCI device %s"
	// USBDevice is named as VENDOR:PRODUCT, BUS.DEVICE or BUS-PORT.
	USBDevice NeedKind = "the USB device %s"
	// SCSIDevice is named as HOST:BUS:TARGET:UNIT.
	SCSIDevice     NeedKind = "the SCSI device %s"
	VhostSCSI      NeedKind = "the vhost-scsi target %s"
	MediatedDevice NeedKind = "the mediated device %s"

	notNeeded NeedKind = "nothing"
)

const anySize = "any size"

// IsPath reports whether a map of paths applies to it.
func (k NeedKind) IsPath() bool {
	paths := []NeedKind{Image, KeptState, MemoryFile, BootFile, File, Share, Pipe, Output, Socket, UnknownFile}
	return slices.Contains(paths, k)
}

// IsNetwork reports whether a map of networks applies to it.
func (k NeedKind) IsNetwork() bool {
	return k == ActiveNetwork || k == HostBridge || k == HostInterface
}

// IsDevice reports whether it is passed through to one guest.
func (k NeedKind) IsDevice() bool {
	return slices.Contains([]NeedKind{PCIDevice, USBDevice, SCSIDevice, VhostSCSI, MediatedDevice}, k)
}

// A Need is something of its host's that a definition names.
type Need struct {
	Kind NeedKind
	Name string
	// Element is the device, or the part of the domain, that names it.
	Element string
	// IsOptional means that the guest may start without it.
	IsOptional bool
	// TemplateOf is the file that libvirt makes from this one, if that is not there.
	TemplateOf string
}

func (n Need) String() string { return fmt.Sprintf(string(n.Kind), n.Name) }

// Is reports whether both are of the same thing.
func (n Need) Is(other Need) bool { return n.Kind == other.Kind && n.Name == other.Name }

// NeedsOf takes any document with a domain in it, and lists each thing once, in the document's order.
func NeedsOf(document string) (needs []Need, err error) {
	elements, err := xmltree.FindAll(document)
	for _, e := range elements {
		for _, need := range slices.Concat(simpleNeeds(e), compoundNeeds(e)) {
			need.Element = deviceOf(e).Name
			if !slices.ContainsFunc(needs, need.Is) {
				needs = append(needs, need)
			}
		}
	}
	return needs, err
}

// deviceOf returns the device that an element is part of, or else the domain's child.
func deviceOf(e *xmltree.Element) *xmltree.Element {
	for e.Parent.Parent != nil && e.Parent.Name != "devices" && e.Parent.Name != "domain" {
		e = e.Parent
	}
	return e
}

// pathInValue also finds a path among QEMU's options, as in "file=/srv/web.img,format=raw".
var pathInValue = regexp.MustCompile(`(?:^|[=:,]"?)(/[^/,"\s][^,"]*)`)

func simpleNeeds(e *xmltree.Element) (needs []Need) {
	for _, v := range valuesOf(e) {
		need := Need{Kind: kindAt(e, v.attribute), Name: v.text}
		switch need.Kind {
		case notNeeded:
			continue
		case "", UnknownFile:
			for _, match := range pathInValue.FindAllStringSubmatch(v.text, -1) {
				needs = append(needs, Need{Kind: UnknownFile, Name: match[1]})
			}
			continue
		case Socket, Partition:
			need.IsOptional = true // Whoever starts the guest may make it just before.
		case SecurityModel:
			need.IsOptional = e.Get("relabel") == "no" // The newest libvirt ignores such a label.
		}
		if v.attribute == "template" {
			need.TemplateOf = pathOfState(e)
		}
		needs = append(needs, need)
	}
	return needs
}

// pathOfState is for <nvram> and <varstore>.
func pathOfState(e *xmltree.Element) string {
	source := e.Child("source")
	return cmp.Or(strings.TrimSpace(e.Text), e.Get("path"), source.Get("file"), source.Get("dev"))
}

// compoundNeeds are those that take more than one value to name.
func compoundNeeds(e *xmltree.Element) []Need {
	switch {
	case e.IsAt("hostdev/source"), e.IsAt("interface[type=hostdev]/source"):
		return hostDeviceOf(e)
	case e.IsAt("secret") && e.Get("usage") != "":
		return []Need{{Kind: SecretUsage, Name: usageTypeOf(e) + " " + e.Get("usage")}}
	case e.IsAt("interface[type=network]/source") && e.Get("portgroup") != "":
		return []Need{{Kind: PortGroup, Name: e.Get("network") + "/" + e.Get("portgroup")}}
	case e.IsAt("graphics[autoport=no]"):
		return portNeeds(e.Get("listen"), e.Get("port"), e.Get("tlsPort"))
	case e.IsAt("*[type=tcp]/source[mode=bind]"):
		return portNeeds(e.Get("host"), e.Get("service"))
	case e.IsAt("interface[type=server]/source"):
		return portNeeds(e.Get("address"), e.Get("port"))
	case e.IsAt("hugepages") && len(e.Children) == 0:
		return []Need{{Kind: HugePages, Name: anySize}}
	case e.IsAt("hugepages/page"):
		return hugePagesOf(e.Get("size"))
	case e.IsAt("memory/source/pagesize"):
		return hugePagesOf(strings.TrimSpace(e.Text))
	case e.IsAt("cachetune"), e.IsAt("cputune/memorytune"), e.IsAt("energytune"):
		return []Need{{Kind: File, Name: "/sys/fs/resctrl/info"}}
	}
	return nil
}

func usageTypeOf(secret *xmltree.Element) string {
	if secret.Parent.Name == "encryption" {
		return "volume"
	}
	return secret.Get("type")
}

func portNeeds(address string, ports ...string) (needs []Need) {
	for _, port := range ports {
		if number, _ := strconv.Atoi(port); number > 0 {
			name := net.JoinHostPort(cmp.Or(address, "127.0.0.1"), port)
			needs = append(needs, Need{Kind: ListenPort, Name: name})
		}
	}
	return needs
}

// hugePagesOf takes a size in KiB, which is the unit that libvirt writes.
func hugePagesOf(size string) []Need {
	if size == strconv.Itoa(os.Getpagesize()>>10) {
		return nil
	}
	return []Need{{Kind: HugePages, Name: size + " KiB"}}
}
