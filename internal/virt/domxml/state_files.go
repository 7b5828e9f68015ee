package domxml

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/owned"
	"handoff/internal/virt/internal/xmltree"
)

// A running guest's firmware variables, TPM, persistent memory and RAM travel in QEMU's stream. Those of a guest
// that is shut off are state files. Each has a name that is the same on any host.

const (
	nvramDir    = "/var/lib/libvirt/qemu/nvram"
	varstoreDir = "/var/lib/libvirt/qemu/varstore"
	saveDir     = "/var/lib/libvirt/qemu/save"
	tpmDir      = "/var/lib/libvirt/swtpm"

	// ManagedSave names the memory of a domain that `virsh managedsave` has stopped.
	ManagedSave = "managed-save"
	// NVRAMFile names the firmware's variables, where a flash device has them.
	NVRAMFile    = "nvram"
	varstoreFile = "varstore"
	pstoreFile   = "pstore"
	// A persistent memory device has its place among the domain's memory devices after this.
	memoryFiles = "memory/"
	// A file in the TPM's directory has its path there after this.
	tpmFiles = "tpm/"
)

func (d *Definition) findState(domain *libvirtxml.Domain) {
	d.otherState = map[string]string{}
	if domain.OS != nil {
		d.findVariables(domain.OS)
	}
	if domain.Devices != nil {
		d.findStateOfDevices(domain.Devices)
	}
	paths := append([]string{d.NVRAM, d.TPM}, slices.Sorted(maps.Values(d.otherState))...)
	d.StatePaths = slices.DeleteFunc(paths, func(path string) bool { return path == "" })
}

func (d *Definition) findVariables(system *libvirtxml.DomainOS) {
	if system.VarStore != nil {
		d.otherState[varstoreFile] = system.VarStore.Path
		return
	}
	if system.NVRam != nil {
		source, isStated := parseSource(system.NVRam.Source)
		d.NVRAM = cmp.Or(source.Path, strings.TrimSpace(system.NVRam.NVRam))
		d.NVRAMFormat = system.NVRam.Format
		if isStated || d.NVRAM != "" {
			return
		}
	}
	// Before 9.2, libvirt chooses the firmware and this file at each start, and stores neither.
	hasNoFlash := system.Loader != nil && (system.Loader.Stateless == "yes" || system.Loader.Type == "rom")
	if system.Firmware == "efi" && !hasNoFlash {
		d.NVRAM = nvramDir + "/" + d.Name + "_VARS.fd"
	}
}

func (d *Definition) findStateOfDevices(devices *libvirtxml.DomainDeviceList) {
	for _, tpm := range devices.TPMs {
		if tpm.Backend != nil && tpm.Backend.Emulator != nil {
			d.TPM = tpmStatePath(tpm.Backend.Emulator.Source, d.UUID) // libvirt allows only one.
		}
	}
	for i, memory := range devices.Memorydevs {
		if memory.Source != nil && memory.Source.Path != "" {
			d.otherState[memoryFiles+strconv.Itoa(i)] = memory.Source.Path
		}
	}
	if devices.PStore != nil {
		d.otherState[pstoreFile] = devices.PStore.Path
	}
}

func tpmStatePath(source *libvirtxml.DomainTPMBackendSource, uuid string) string {
	switch {
	case source != nil && source.File != nil:
		return source.File.Path
	case source != nil && source.Dir != nil:
		return source.Dir.Path
	}
	return DefaultTPM(uuid)
}

// DefaultTPM is the directory of a domain's TPM, unless its XML says otherwise.
func DefaultTPM(uuid string) string { return tpmDir + "/" + uuid }

// WithNVRAM names a raw file for the firmware's variables, in a definition that names none.
func WithNVRAM(document, path string) (string, error) {
	elements, err := xmltree.Find(document)
	if err != nil {
		return "", err
	}
	var edit []xmltree.Replacement
	for _, e := range elements {
		switch {
		case e.Name == "os" && e.Parent.Name == "domain":
			end := xmltree.Span{From: e.Content.To, To: e.Content.To}
			edit = []xmltree.Replacement{end.With("<nvram format='raw'>" + xmltree.Escape(path) + "</nvram>")}
		case e.Name == "nvram" && e.Parent.Name == "os":
			e.Set("format", "raw")
			start := strings.TrimSuffix(strings.TrimSuffix(e.NewStartTag().Text, ">"), "/")
			edit = []xmltree.Replacement{e.Whole.With(start + ">" + xmltree.Escape(path) + "</nvram>")}
		}
	}
	return xmltree.Replace(document, edit), nil
}

// ManagedSavePath is where `virsh managedsave` puts a domain's memory.
func ManagedSavePath(domain string) string { return saveDir + "/" + domain + ".save" }

// HasManagedSave looks at the file, and so works while libvirt is down.
func HasManagedSave(domain string) bool {
	_, err := os.Stat(ManagedSavePath(domain))
	return err == nil
}

// HasAutostart is like HasManagedSave.
func HasAutostart(domain string) bool {
	_, err := os.Lstat("/etc/libvirt/qemu/autostart/" + domain + ".xml")
	return err == nil
}

// StateDirectories are where libvirt keeps the domain's state files, unless its XML says otherwise.
func (d *Definition) StateDirectories() []string {
	return []string{nvramDir, varstoreDir, saveDir, DefaultTPM(d.UUID)}
}

// StateFile returns the named one as a raw disk, or false if the domain can have no such file.
func (d *Definition) StateFile(name string) (Disk, bool) {
	var path string
	switch inTPM, isOfTPM := strings.CutPrefix(name, tpmFiles); {
	case name == ManagedSave:
		path = ManagedSavePath(d.Name)
	case name == NVRAMFile:
		path = d.NVRAM
	case isOfTPM && d.TPM != "" && filepath.IsLocal(inTPM):
		path = filepath.Join(d.TPM, inTPM)
	default:
		path = d.otherState[name]
	}
	return Disk{Target: name, Source: Source{Path: path, Format: "raw"}, ChainEnds: true}, path != ""
}

// StateFiles returns those that the domain has on this host.
func (d *Definition) StateFiles() (files []Disk, err error) {
	names, err := d.namesInTPM()
	if err != nil {
		return nil, err
	}
	names = append(names, slices.Sorted(maps.Keys(d.otherState))...)
	for _, name := range append(names, NVRAMFile, ManagedSave) {
		file, _ := d.StateFile(name)
		if _, err := os.Stat(file.Path); !errors.Is(err, fs.ErrNotExist) {
			files = append(files, file)
		}
	}
	return files, nil
}

// namesInTPM leaves out hidden files, which are swtpm's lock and our own, and what a handoff has put aside.
func (d *Definition) namesInTPM() (names []string, err error) {
	root, err := filepath.EvalSymlinks(d.TPM)
	if d.TPM == "" || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		isAside := strings.Contains(entry.Name(), owned.AsideMark) || strings.Contains(entry.Name(), owned.OldCopyMark)
		if strings.HasPrefix(entry.Name(), ".") || isAside {
			return nil
		}
		inTPM, err := filepath.Rel(root, path)
		names = append(names, tpmFiles+inTPM)
		return err
	})
	return names, err
}
