// Package domxml reads and edits libvirt's XML of a domain, and finds the state files that it names.
// It needs no connection to libvirt.
package domxml

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// A Definition is what Handoff needs from a domain's XML.
type Definition struct {
	Name string
	// UUID is in its usual spelling, and so is safe as a file name.
	UUID     string
	Emulated bool
	// Memory is in bytes, or 0 if the XML is not in the unit that libvirt itself writes.
	Memory int64
	// CurrentMemory is what the balloon leaves the guest of that.
	CurrentMemory int64
	// Disks leaves out empty drives.
	Disks []Disk
	// StatePaths are where libvirt keeps the firmware's variables, the TPM's state, and that of other devices.
	StatePaths []string
	// NVRAM and TPM are two of those, or "".
	NVRAM, TPM string
	// NVRAMFormat may be "" for raw.
	NVRAMFormat string
	// otherState has the others, by their names as state files.
	otherState map[string]string
	// NovaProject is as ParseProject spells it, or "".
	NovaProject string
	// Balloon is nil if there is none.
	Balloon *Balloon
	// TrimNote is nil unless a trim has yet to give the guest its memory back.
	TrimNote *TrimNote
	Agent    Agent
}

// A Disk is a drive with something in it.
type Disk struct {
	Source
	Target    string
	Alias     string
	ReadOnly  bool
	Shareable bool
	// Discards means that what the guest trims is taken out of the image.
	Discards bool
	// IsOptional means that its startupPolicy lets the guest do without it.
	IsOptional bool
	// IsClosed is not in the XML. A caller sets it if it knows that no QEMU has the image open.
	IsClosed bool
	// Backing is the backing chain, as far as the XML states it. ChainEnds means that this is all of it.
	Backing   []Source
	ChainEnds bool
}

// Chain returns the disk's image and its backing files.
func (d Disk) Chain() []Source { return append([]Source{d.Source}, d.Backing...) }

// IsEncrypted reports whether libvirt decrypts any image of its chain.
func (d Disk) IsEncrypted() bool {
	return slices.ContainsFunc(d.Chain(), func(source Source) bool { return source.Encrypted })
}

// A Slice is a range of bytes.
type Slice struct{ Offset, Size int64 }

// A Source is where an image is: at a Path, in a Pool, or at an Address. With none
// of them it is of a kind that Handoff does not know.
type Source struct {
	Path   string
	Format string

	Pool, Volume string

	Address Address

	Encrypted, HasDataFile bool
	// DataFile is the path of the external data file, if the XML states it.
	DataFile string
	// Slice is the part of the file that is the image, or nil for all of it.
	Slice *Slice
}

// ParseDefinition reads a domain's XML.
func ParseDefinition(xml string) (*Definition, error) {
	var domain libvirtxml.Domain
	if err := domain.Unmarshal(xml); err != nil {
		return nil, fmt.Errorf("read the domain's XML: %w", err)
	}
	id, err := ParseUUID(strings.TrimSpace(domain.UUID))
	if err != nil {
		return nil, fmt.Errorf("read the XML of domain %q: %w", domain.Name, err)
	}
	d := &Definition{Name: domain.Name, UUID: id.String(), Emulated: domain.Type == "qemu"}
	if domain.Memory != nil && domain.Memory.Unit == "KiB" {
		d.Memory = int64(domain.Memory.Value) << 10
	}
	if domain.CurrentMemory != nil && domain.CurrentMemory.Unit == "KiB" {
		d.CurrentMemory = int64(domain.CurrentMemory.Value) << 10
	}
	d.NovaProject = novaProject(domain.Metadata)
	d.TrimNote = parseTrimNote(domain.Metadata)
	if domain.Devices != nil {
		d.Balloon = parseBalloon(domain.Devices.MemBalloon)
		d.Agent = parseAgent(domain.Devices.Channels)
		for _, element := range domain.Devices.Disks {
			if disk, loaded := parseDisk(element); loaded {
				d.Disks = append(d.Disks, disk)
			}
		}
	}
	d.findState(&domain)
	return d, nil
}

// wholeMetadata returns the element itself, of which libvirtxml keeps only the content.
func wholeMetadata(metadata *libvirtxml.DomainMetadata) []byte {
	return []byte("<metadata>" + metadata.XML + "</metadata>")
}

func parseDisk(element libvirtxml.DomainDisk) (disk Disk, loaded bool) {
	disk.Source, loaded = parseSource(element.Source)
	if element.Driver != nil {
		disk.Format = element.Driver.Type
		disk.Discards = element.Driver.Discard == "unmap"
	}
	disk.Format = cmp.Or(disk.Format, "raw")
	disk.ReadOnly = element.ReadOnly != nil || element.Device == "cdrom"
	disk.Shareable = element.Shareable != nil
	disk.Encrypted = disk.Encrypted || element.Encryption != nil
	disk.IsOptional = loaded && slices.Contains([]string{"optional", "requisite"}, element.Source.StartupPolicy)
	if element.Target != nil {
		disk.Target = element.Target.Dev
	}
	if element.Alias != nil {
		disk.Alias = element.Alias.Name
	}
	for store := element.BackingStore; store != nil; store = store.BackingStore {
		if backing, stated := parseSource(store.Source); stated && store.Format != nil {
			backing.Format = store.Format.Type
			disk.Backing = append(disk.Backing, backing)
		} else {
			disk.ChainEnds = true
		}
	}
	return disk, loaded
}

func parseSource(element *libvirtxml.DomainDiskSource) (source Source, stated bool) {
	switch {
	case element == nil:
		return source, false
	case element.File != nil:
		source.Path = element.File.File
	case element.Block != nil:
		source.Path = element.Block.Dev
	case element.Volume != nil:
		source.Pool, source.Volume = element.Volume.Pool, element.Volume.Volume
	case element.Network != nil:
		source.Address = addressOf(element.Network)
	case element.VHostUser != nil && element.VHostUser.UNIX != nil:
		socket := element.VHostUser.UNIX.Path
		source.Address = Address("vhostuser://" + socketHost(socket) + "/" + socket)
	default:
		return source, true
	}
	if source == (Source{}) {
		return source, false
	}
	source.Encrypted = element.Encryption != nil
	if element.DataStore != nil {
		dataFile, _ := parseSource(element.DataStore.Source)
		source.HasDataFile = true
		source.DataFile = dataFile.Path
	}
	if element.Slices != nil {
		for _, slice := range element.Slices.Slices {
			source.Slice = &Slice{int64(slice.Offset), int64(slice.Size)}
		}
	}
	return source, true
}

// A Balloon is a guest's virtio memory balloon.
type Balloon struct {
	// ReportsFreePages means that the host takes back what the guest frees, which then reads as zeroes.
	ReportsFreePages bool
	// StatsPeriod is how often the guest is asked for its statistics, in seconds, or 0 for never.
	StatsPeriod int32
}

func parseBalloon(element *libvirtxml.DomainMemBalloon) *Balloon {
	if element == nil || element.Model == "none" || element.Model == "xen" {
		return nil
	}
	balloon := &Balloon{ReportsFreePages: element.FreePageReporting == "on"}
	if element.Stats != nil {
		balloon.StatsPeriod = int32(element.Stats.Period)
	}
	return balloon
}

// AgentChannel is the name by which libvirt knows the channel of QEMU's guest agent.
const AgentChannel = "org.qemu.guest_agent.0"

// An Agent is the state of that channel.
type Agent int

// The states.
const (
	NoAgent Agent = iota
	AgentDisconnected
	AgentConnected
)

func parseAgent(channels []libvirtxml.DomainChannel) Agent {
	for _, channel := range channels {
		if channel.Target == nil || channel.Target.VirtIO == nil || channel.Target.VirtIO.Name != AgentChannel {
			continue
		}
		if channel.Target.VirtIO.State == "connected" {
			return AgentConnected
		}
		return AgentDisconnected
	}
	return NoAgent
}
