package main

import (
	"errors"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// setAddresses takes an interface, its MTU and its addresses.
func setAddresses(name, mtuText string, addresses []string) error {
	nic, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	mtu, err := strconv.Atoi(mtuText)
	if err != nil {
		return err
	}
	if err := errors.Join(netlink.LinkSetMTU(nic, mtu), netlink.LinkSetUp(nic)); err != nil {
		return err
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err != nil {
			return err
		}
		address.Flags = unix.IFA_F_NODAD
		if err := netlink.AddrReplace(nic, address); err != nil {
			return err
		}
	}
	return startServices()
}

var startServices = sync.OnceValue(func() error {
	// Go looks there to see whether it can listen on IPv6.
	loopback, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	return errors.Join(
		netlink.LinkSetUp(loopback),
		serve(":7", func(conn net.Conn) (int64, error) { return io.Copy(conn, struct{ io.Reader }{conn}) }),
		serve(":9", func(conn net.Conn) (int64, error) { return io.Copy(io.Discard, conn) }),
		serve(":19", func(conn net.Conn) (int64, error) { return io.Copy(conn, endless{}) }),
	)
})

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func serve(address string, talk func(net.Conn) (int64, error)) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	go func() {
		for {
			conn, err := listener.Accept()
			must(err)
			go func() {
				defer conn.Close()
				_, _ = talk(conn) // The client sees what went wrong.
			}()
		}
	}()
	return nil
}

// countLinkLosses is for the first interface.
func countLinkLosses() (string, error) {
	count, err := os.ReadFile("/sys/class/net/eth0/carrier_down_count")
	return strings.TrimSpace(string(count)), err
}

// askForLease returns the address that a DHCP server offers the first interface.
func askForLease() (string, error) {
	const tries, offeredAt = 15, 16
	nic, err := net.InterfaceByName("eth0")
	if err != nil {
		return "", err
	}
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: 68})
	if err != nil {
		return "", err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return "", err
	}
	if err := raw.Control(func(fd uintptr) { must(unix.BindToDevice(int(fd), nic.Name)) }); err != nil {
		return "", err
	}
	offer := make([]byte, 1500)
	for range tries {
		if _, err := conn.WriteToUDP(discovery(nic.HardwareAddr), &net.UDPAddr{IP: net.IPv4bcast, Port: 67}); err != nil {
			return "", err
		}
		must(conn.SetReadDeadline(time.Now().Add(time.Second)))
		if _, err = conn.Read(offer); err == nil {
			return net.IP(offer[offeredAt : offeredAt+4]).String(), nil
		}
	}
	return "", err
}

// discovery is a DHCPDISCOVER that asks for its answer to be broadcast.
func discovery(nic net.HardwareAddr) []byte {
	const flagsAt, hardwareAddressAt, optionsAt = 10, 28, 236
	message := make([]byte, 300)
	copy(message, []byte{1, 1, 6, 0, 'l', 'a', 'b', 0})
	message[flagsAt] = 0x80
	copy(message[hardwareAddressAt:], nic)
	copy(message[optionsAt:], []byte{99, 130, 83, 99, 53, 1, 1, 255})
	return message
}
