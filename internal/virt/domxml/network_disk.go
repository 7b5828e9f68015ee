package domxml

import (
	"net/netip"
	"slices"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// An Address is where a network disk is: PROTOCOL://HOST:PORT,HOST:PORT/NAME, with its hosts in order.
type Address string

// socketPrefix marks a host that is a unix socket, whose slashes are written as backslashes.
const socketPrefix = "unix "

func addressOf(network *libvirtxml.DomainDiskSourceNetwork) Address {
	var hosts []string
	for _, host := range network.Hosts {
		if host.Socket != "" {
			hosts = append(hosts, socketHost(host.Socket))
		} else {
			hosts = append(hosts, host.Name+":"+host.Port)
		}
	}
	slices.Sort(hosts)
	return Address(network.Protocol + "://" + strings.Join(hosts, ",") + "/" + network.Name)
}

func socketHost(path string) string { return socketPrefix + strings.ReplaceAll(path, "/", `\`) + ":" }

type server struct{ host, port string }

func (a Address) parts() (protocol string, servers []server, name string) {
	protocol, rest, _ := strings.Cut(string(a), "://")
	hosts, name, _ := strings.Cut(rest, "/")
	for each := range strings.SplitSeq(hosts, ",") {
		if colon := strings.LastIndexByte(each, ':'); colon >= 0 {
			servers = append(servers, server{each[:colon], each[colon+1:]})
		}
	}
	return protocol, servers, name
}

// Volume is the address without its hosts: PROTOCOL:NAME.
func (a Address) Volume() string {
	protocol, _, name := a.parts()
	return protocol + ":" + name
}

// IsLocal reports whether the address may mean something else on another host.
func (a Address) IsLocal() bool {
	_, servers, _ := a.parts()
	return len(servers) == 0 || slices.ContainsFunc(servers, server.isLocal)
}

func (s server) isLocal() bool {
	if s.host == "" || strings.HasPrefix(s.host, socketPrefix) || strings.HasPrefix(s.host, "localhost") {
		return true
	}
	ip, _ := netip.ParseAddr(s.host) // A name gives the zero address, which is neither of these.
	return ip.IsLoopback() || ip.IsUnspecified()
}

// IsSameOnAnyHost reports whether two hosts' addresses lead to one disk. One server in common
// is enough, since a cluster's list changes. A Ceph monitor answers on two ports.
func (a Address) IsSameOnAnyHost(other Address) bool {
	protocol, servers, _ := a.parts()
	_, others, _ := other.parts()
	isCommon := func(s server) bool {
		return !s.isLocal() && slices.ContainsFunc(others, func(o server) bool {
			return strings.EqualFold(s.host, o.host) && (s.port == o.port || protocol == "rbd")
		})
	}
	return a.Volume() == other.Volume() && slices.ContainsFunc(servers, isCommon)
}
