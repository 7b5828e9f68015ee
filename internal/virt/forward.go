package virt

import (
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// Definition has moved.
//
//go:fix inline
type Definition = domxml.Definition

// Disk has moved.
//
//go:fix inline
type Disk = domxml.Disk

// Slice has moved.
//
//go:fix inline
type Slice = domxml.Slice

// Source has moved.
//
//go:fix inline
type Source = domxml.Source

// Address has moved.
//
//go:fix inline
type Address = domxml.Address

// DiskEdit has moved.
//
//go:fix inline
type DiskEdit = domxml.DiskEdit

// Plug has moved.
//
//go:fix inline
type Plug = domxml.Plug

// Filter has moved.
//
//go:fix inline
type Filter = domxml.Filter

// Network has moved.
//
//go:fix inline
type Network = domxml.Network

// NetworkKind has moved.
//
//go:fix inline
type NetworkKind = domxml.NetworkKind

// Records has moved.
//
//go:fix inline
type Records = domxml.Records

// Balloon has moved.
//
//go:fix inline
type Balloon = domxml.Balloon

// Card has moved.
//
//go:fix inline
type Card = domxml.Interface

// Record has moved.
//
//go:fix inline
type Record = domxml.SnapshotRecord

// Holder has moved.
//
//go:fix inline
type Holder = DomainNeed

// ManagedSave has moved.
//
//go:fix inline
const ManagedSave = domxml.ManagedSave

// NVRAMFile has moved.
//
//go:fix inline
const NVRAMFile = domxml.NVRAMFile

// VirtualNetwork has moved.
//
//go:fix inline
const VirtualNetwork = domxml.VirtualNetwork

// Bridge has moved.
//
//go:fix inline
const Bridge = domxml.Bridge

// Macvtap has moved.
//
//go:fix inline
const Macvtap = domxml.Macvtap

// Need has moved.
//
//go:fix inline
type Need = resource.Need

// NeedKind has moved.
//
//go:fix inline
type NeedKind = resource.NeedKind

// Names has moved.
//
//go:fix inline
type Names = resource.Names

// Renaming has moved.
//
//go:fix inline
type Renaming = resource.Renaming

// Image has moved.
//
//go:fix inline
const Image = resource.Image

// KeptState has moved.
//
//go:fix inline
const KeptState = resource.KeptState

// MemoryFile has moved.
//
//go:fix inline
const MemoryFile = resource.MemoryFile

// BootFile has moved.
//
//go:fix inline
const BootFile = resource.BootFile

// File has moved.
//
//go:fix inline
const File = resource.File

// Share has moved.
//
//go:fix inline
const Share = resource.Share

// Pipe has moved.
//
//go:fix inline
const Pipe = resource.Pipe

// Output has moved.
//
//go:fix inline
const Output = resource.Output

// Socket has moved.
//
//go:fix inline
const Socket = resource.Socket

// UnknownFile has moved.
//
//go:fix inline
const UnknownFile = resource.UnknownFile

// ListenAddress has moved.
//
//go:fix inline
const ListenAddress = resource.ListenAddress

// ListenPort has moved.
//
//go:fix inline
const ListenPort = resource.ListenPort

// ActiveNetwork has moved.
//
//go:fix inline
const ActiveNetwork = resource.ActiveNetwork

// PortGroup has moved.
//
//go:fix inline
const PortGroup = resource.PortGroup

// HostBridge has moved.
//
//go:fix inline
const HostBridge = resource.HostBridge

// NetworkFilter has moved.
//
//go:fix inline
const NetworkFilter = resource.NetworkFilter

// Secret has moved.
//
//go:fix inline
const Secret = resource.Secret

// SecretUsage has moved.
//
//go:fix inline
const SecretUsage = resource.SecretUsage

// SecurityModel has moved.
//
//go:fix inline
const SecurityModel = resource.SecurityModel

// PCIDevice has moved.
//
//go:fix inline
const PCIDevice = resource.PCIDevice

// ParseDefinition has moved.
//
//go:fix inline
func ParseDefinition(xml string) (*domxml.Definition, error) { return domxml.ParseDefinition(xml) }

// EditDisks has moved.
//
//go:fix inline
func EditDisks(document string, edits []domxml.DiskEdit) (string, error) {
	return domxml.EditDisks(document, edits)
}

// FilesOfSnapshot has moved.
//
//go:fix inline
func FilesOfSnapshot(record domxml.SnapshotRecord) ([]string, error) {
	return domxml.FilesOfSnapshot(record)
}

// HasManagedSave has moved.
//
//go:fix inline
func HasManagedSave(domain string) bool { return domxml.HasManagedSave(domain) }

// IsUUID has moved.
//
//go:fix inline
func IsUUID(text string) bool { return domxml.IsUUID(text) }

// ParseProject has moved.
//
//go:fix inline
func ParseProject(text string) (string, error) { return domxml.ParseProject(text) }

// WithNVRAM has moved.
//
//go:fix inline
func WithNVRAM(document, path string) (string, error) { return domxml.WithNVRAM(document, path) }

// WithoutDefaultWatchdog has moved.
//
//go:fix inline
func WithoutDefaultWatchdog(document string) (string, error) {
	return domxml.WithoutDefaultWatchdog(document)
}

// NeedsOf has moved.
//
//go:fix inline
func NeedsOf(document string) ([]resource.Need, error) { return resource.NeedsOf(document) }

// Cards has moved.
//
//go:fix inline
func (d Domain) Cards() ([]domxml.Interface, error) { return d.Interfaces() }

// Holders has moved.
//
//go:fix inline
func (c *Conn) Holders(exceptUUID string) ([]DomainNeed, error) { return c.NeedsOfOthers(exceptUUID) }
