package virt

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/owned"
	"handoff/internal/virt/domxml"
)

const (
	// backupSocket is in the name of no backup but Handoff's.
	backupSocket      = "handoff-backup.sock"
	scratchPattern    = "handoff-*.scratch"
	domainDirectories = "/var/lib/libvirt/qemu/domain-"
)

// Directory returns the one that libvirt has made for a running domain's sockets. QEMU may write there under
// AppArmor and SELinux too, and libvirt removes it when the domain stops.
func (d Domain) Directory() (string, error) {
	pattern := fmt.Sprintf("%s%d-*", domainDirectories, d.handle.ID)
	all, _ := filepath.Glob(pattern) // The pattern is well formed.
	// A crash can leave another domain's directory with the same number.
	all = slices.DeleteFunc(all, func(dir string) bool { return !isDirectoryOf(dir, d.handle) })
	if len(all) != 1 {
		return "", fmt.Errorf("%d directories %s belong to the domain", len(all), pattern)
	}
	return all[0], nil
}

func isDirectoryOf(dir string, domain libvirt.Domain) bool {
	const longestName = 20
	name := []rune(domain.Name)
	return filepath.Base(dir) == fmt.Sprintf("domain-%d-%s", domain.ID, string(name[:min(len(name), longestName)]))
}

// A Backup is one that has yet to begin.
type Backup struct {
	Directory string
	Disks     []BackupDisk
	// passphrase is "" if libvirt is to make the scratch files.
	passphrase string
}

// A BackupDisk has the path of the file to which what the guest overwrites is first copied.
type BackupDisk struct {
	Scratch string

	target      string
	isEncrypted bool
}

// PlanBackup names the scratch files, in dir. With a passphrase, the caller makes each as a qcow2 image of its disk's
// size, which is LUKS under that passphrase if the disk is encrypted.
func PlanBackup(dir string, disks []domxml.Disk, passphrase string) Backup {
	backup := Backup{Directory: dir, passphrase: passphrase}
	for _, disk := range disks {
		// libvirt refuses a file that exists, as one may after its crash.
		scratch := filepath.Join(dir, fmt.Sprintf("handoff-%s-%d.scratch", disk.Target, time.Now().UnixMilli()))
		backup.Disks = append(backup.Disks, BackupDisk{scratch, disk.Target, disk.IsEncrypted()})
	}
	return backup
}

// BeginBackup has QEMU serve some of a guest's disks over NBD until EndBackup, as they are at this instant, each under
// the name of its target.
func (d Domain) BeginBackup(backup Backup) (socket string, err error) {
	socket = filepath.Join(backup.Directory, backupSocket)
	if backup.passphrase == "" {
		return socket, d.beginBackup(backup, socket, "", 0)
	}
	purpose := "backup of " + d.UUID()
	return socket, d.conn.WithSecret(purpose, []byte(backup.passphrase), func() error {
		return d.beginBackup(backup, socket, SecretFor(purpose), libvirt.DomainBackupBeginReuseExternal)
	})
}

func (d Domain) beginBackup(backup Backup, socket, secret string, flags libvirt.DomainBackupBeginFlags) error {
	pull := &libvirtxml.DomainBackupPull{
		Server: &libvirtxml.DomainBackupPullServer{UNIX: &libvirtxml.DomainBackupPullServerUNIX{Socket: socket}},
		Disks:  &libvirtxml.DomainBackupPullDisks{},
	}
	for _, disk := range backup.Disks {
		scratch := &libvirtxml.DomainDiskSource{File: &libvirtxml.DomainDiskSourceFile{File: disk.Scratch}}
		if disk.isEncrypted {
			scratch.Encryption = &libvirtxml.DomainDiskEncryption{
				Format: "luks", Secrets: []libvirtxml.DomainDiskSecret{{Type: "passphrase", UUID: secret}},
			}
		}
		pull.Disks.Disks = append(pull.Disks.Disks, libvirtxml.DomainBackupPullDisk{
			Name: disk.target, Backup: "yes", Scratch: scratch,
		})
	}
	xml, err := (&libvirtxml.DomainBackup{Pull: pull}).Marshal()
	if err != nil {
		return err
	}
	return d.conn.api.DomainBackupBegin(d.handle, xml, nil, flags)
}

// removeScratch is for the files that libvirt has not made, and so leaves.
func (d Domain) removeScratch() {
	files, _ := filepath.Glob(domainDirectories + "*/" + scratchPattern) // The pattern is well formed.
	for _, path := range files {
		if dir := filepath.Dir(path); isDirectoryOf(dir, d.handle) {
			_ = owned.Private(dir).Remove(filepath.Base(path)) // It goes when the domain stops, at the latest.
		}
	}
}

// MayHaveOwnBackups looks for their scratch files, and so needs no libvirt.
func MayHaveOwnBackups() bool {
	files, _ := filepath.Glob(domainDirectories + "*/" + scratchPattern) // The pattern is well formed.
	return len(files) > 0
}

func saysBackup(param libvirt.TypedParam) bool {
	return param.Field == "operation" && param.Value.I == int32(libvirt.DomainJobOperationStrBackup)
}

// backup returns "" if the domain has none, and otherwise its XML.
func (d Domain) backup() (xml string, isOwn bool) {
	var backup libvirtxml.DomainBackup
	xml, _ = d.conn.api.DomainBackupGetXMLDesc(d.handle, 0) // It fails if the backup has just ended.
	if backup.Unmarshal(xml) != nil || backup.Pull == nil || backup.Pull.Server == nil {
		return xml, false
	}
	server := backup.Pull.Server.UNIX
	return xml, server != nil && filepath.Base(server.Socket) == backupSocket
}

func (d Domain) hasOwnBackup() bool {
	_, isOwn := d.backup()
	return isOwn
}

func (d Domain) hasOthersBackup() bool {
	xml, isOwn := d.backup()
	return xml != "" && !isOwn
}

// EndBackup returns once the domain has no backup of Handoff's. It leaves any other job alone.
func (d Domain) EndBackup(ctx context.Context) error {
	const pause, abortEvery = 10 * time.Millisecond, 100
	var refusal error
	for tries := 0; ; tries++ {
		_, params, err := d.conn.api.DomainGetJobStats(d.handle, 0)
		if err != nil {
			return d.unlessOff(err)
		}
		if !slices.ContainsFunc(params, saysBackup) || !d.hasOwnBackup() {
			d.removeScratch()
			return nil
		}
		if tries%abortEvery == 0 {
			refusal = d.conn.api.DomainAbortJob(d.handle)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return errors.Join(refusal, context.Cause(ctx))
		}
	}
}

// unlessOff drops the error of a call that has failed because the domain has stopped.
func (d Domain) unlessOff(err error) error {
	if state, stateErr := d.State(); stateErr == nil && state == Off {
		return nil
	}
	return err
}
