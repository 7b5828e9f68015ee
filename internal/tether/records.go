// Package tether keeps a guest that has moved on the networks that it left.
//
// At the guest's home, a tap takes the place of each of its interfaces on their bridges. Where the guest
// is, each interface is alone on a bridge with another tap. A server on each host joins the taps by a tunnel.
//
// This package has the records, which say what there should be, and a handoff's steps on them. The
// server, in internal/tether/server, follows the records.
package tether

import (
	"crypto/sha256"
	"fmt"
	"net"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/internal/virt/domxml"
)

// MaxInterfaces keeps the names of bridges within the kernel's limit.
const MaxInterfaces = 64

// A Guest is the domain that a record is about.
type Guest struct {
	Domain string `json:"domain"`
	UUID   string `json:"uuid"`
}

// IsNamed takes a domain's name or its UUID.
func (g Guest) IsNamed(key string) bool { return g.Domain == key || g.UUID == key }

// A Mark says that a guest of this host is to be tethered whenever it leaves.
type Mark struct {
	Guest
	Since time.Time `json:"since"`
}

// FormatVersion implements durable.Versioned.
func (Mark) FormatVersion() int { return 1 }

// An Interface is one of a tethered guest's network interfaces.
type Interface struct {
	// Number names it in the tunnel.
	Number uint8  `json:"number"`
	MAC    string `json:"mac"`
	MTU    int    `json:"mtu"`
	// Plug is where the interface would be on this host, without a tether.
	Plug domxml.Plug `json:"plug"`
	// Port is known only at home.
	Port Port `json:"port,omitzero"`
	// IsFiltered is known only away from home. It means that the interface came with an nwfilter.
	IsFiltered bool `json:"filtered,omitempty"`
}

// A Home is the record at the host whose networks the guest is on.
type Home struct {
	// Handoff is the ID of the one that took the guest from here.
	Handoff string `json:"handoff"`
	Guest
	Interfaces []Interface `json:"cards"`
	// Ends has the host with the guest, and then any to which it is moving. No other gets a tunnel,
	// and the record goes with the last of them.
	Ends []End `json:"ends"`
}

// FormatVersion implements durable.Versioned.
func (Home) FormatVersion() int { return 1 }

// An End is a host away from home, and the handoff that takes the guest there.
type End struct {
	Handoff string `json:"handoff"`
	Peer    string `json:"peer"`
	// HasAnswered means that the host has had a record of the tether. If it then has none, that is final.
	HasAnswered bool `json:"answered,omitempty"`
}

// End returns nil if there is none for that handoff.
func (h *Home) End(handoff string) *End {
	if i := slices.IndexFunc(h.Ends, func(e End) bool { return e.Handoff == handoff }); i >= 0 {
		return &h.Ends[i]
	}
	return nil
}

// An Away is the record at a host that has the guest, or is getting it.
type Away struct {
	// Handoff is the one that brings the guest here.
	Handoff string `json:"handoff"`
	Guest
	Started time.Time `json:"started"`
	// Home is a peer's name.
	Home       string      `json:"home"`
	Interfaces []Interface `json:"cards"`
	GuestState
	// IsClosed means that home need not be told anything, so the server only has to clear up.
	IsClosed bool `json:"closed,omitempty"`
	// HasRules means that the host's firewall may have rules of ours for the bridges.
	HasRules bool `json:"rules,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (Away) FormatVersion() int { return 1 }

// NeedsBridges reports whether the guest is on the record's bridges, or may yet be.
func (a Away) NeedsBridges() bool { return !a.HasLeft && !a.IsClosed }

// IsMoving reports whether a handoff is bringing the guest here, or taking it on.
func (a Away) IsMoving() bool { return !a.IsClosed && (!a.HasArrived || a.Next != Move{}) }

// A GuestState is the guest's state at a host away from home.
type GuestState struct {
	// Revision counts the changes, so that home can ignore a message that is out of date.
	Revision   int  `json:"revision"`
	HasArrived bool `json:"arrived,omitempty"`
	// HasLeft means that no interface of the guest's is on the tether here any more.
	HasLeft bool `json:"left,omitempty"`
	// Next is set while a handoff is taking the guest on.
	Next Move `json:"next,omitzero"`
}

// IsOver reports whether the guest needs the tether on no host.
func (s GuestState) IsOver() bool { return s.HasLeft && s.Next == Move{} }

// A Move is a handoff to a host.
type Move struct {
	Handoff string `json:"handoff"`
	To      Host   `json:"to"`
}

// A Host is a peer, as another host can recognise it: by its key, or else by the name that the CA vouches for.
// Unlike an ownership.Peer it travels between hosts, so a paired peer's name means nothing to its reader.
type Host struct {
	Key  link.Fingerprint `json:"key,omitzero"`
	Name string           `json:"name"`
}

func hostOf(settings *config.Config, name string) (Host, bool) {
	peer, isKnown := settings.PeerNamed(name)
	return Host{Key: peer.Fingerprint, Name: name}, isKnown
}

// PeerIn returns this host's name for it.
func (h Host) PeerIn(settings *config.Config) (name string, isPeer bool) {
	if peers.IsSigned(h.Name) {
		_, isPeer = settings.PeerNamed(h.Name)
		return h.Name, isPeer
	}
	name, err := settings.PeerWith(link.Credential{Key: h.Key})
	return name, err == nil
}

// BridgeOf names the bridge that an interface gets where a handoff takes it.
func BridgeOf(handoff string, nic Interface) string {
	return fmt.Sprintf("hf%.10s-%d", handoff, nic.Number)
}

// AddressOf returns that bridge's own address, which shows that it is ours.
func AddressOf(handoff string, nic Interface) net.HardwareAddr {
	const locallyAssigned = 0xfe
	digest := sha256.Sum256(append([]byte(handoff), nic.Number))
	return append(net.HardwareAddr{locallyAssigned}, digest[:5]...)
}

// pluggedIn returns those of the interfaces that are on the bridges of a handoff.
func pluggedIn(handoff string, nics []Interface, actual []domxml.Interface) []Interface {
	return slices.DeleteFunc(slices.Clone(nics), func(nic Interface) bool {
		return !slices.ContainsFunc(actual, func(a domxml.Interface) bool {
			return a.MAC == nic.MAC && a.Name == BridgeOf(handoff, nic)
		})
	})
}

func plugsOf(nics []Interface) map[string]domxml.Plug {
	plugs := map[string]domxml.Plug{}
	for _, nic := range nics {
		plugs[nic.MAC] = nic.Plug
	}
	return plugs
}
