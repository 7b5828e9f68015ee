package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

// Each turn of a conversation fills a few frames.
const turnSize = 4000

func withDefaultInterface(domain *libvirtxml.Domain) {
	domain.Devices.Interfaces = []libvirtxml.DomainInterface{lab.DefaultInterface()}
}

// tether returns a conversation from A with a guest there.
func (b *bench) tether(g *lab.Guest) *lab.Conversation {
	b.must(g.JoinDefaultNetwork(b.A))
	b.sh(b.A, `handoff tether add "$1"`, g.Name)
	talk, err := b.A.Converse(lab.GuestIPv4, turnSize)
	b.must(err)
	return talk
}

func (b *bench) longestPause(talk *lab.Conversation) time.Duration {
	pause, err := talk.TakeLongestPause()
	b.must(err)
	return pause
}

func (b *bench) reshapeAll(shape lab.Shape) {
	for _, link := range append([]*lab.Link{b.Link}, b.LinksToC...) {
		b.must(link.Reshape(shape))
	}
}

func measureTether(b *bench) {
	b.must(errors.Join(b.AddThird("", lab.Shape{}), b.A.StartDefaultNetwork(1)))
	g := b.newGuest(lab.Spec{Name: "guest", MemoryMiB: 128, Workload: &lab.Workload{MemoryMiB: 1, HotKiB: 4}, Edit: withDefaultInterface})
	defer g.Close()
	b.sh(b.A, `virsh create "$1"`, g.XML)
	talk := b.tether(g)
	fmt.Println("| link | step | downtime, s | the client's longest pause, s |\n|---|---|--:|--:|")
	b.journey(g, talk, "100 Mbit/s, 1 ms", lab.Shape{Rate: 100 * lab.Mbit, RTT: time.Millisecond})
	b.journey(g, talk, "100 Mbit/s, 50 ms, 0.5% loss", lab.Shape{Rate: 100 * lab.Mbit, RTT: wan.RTT, Loss: 0.005})
	talk.Close()

	b.reshapeAll(lab.Shape{})
	atHome := b.roundTrip(b.dialGuest(lab.EchoPort))
	b.moveTo(g, b.A, b.B)
	ofLink, tethered := b.roundTrip(b.dialHost(echo)), b.roundTrip(b.dialGuest(lab.EchoPort))
	fmt.Printf("\nRound trip: %.2f ms to the guest at home, %.2f ms between the hosts, %.2f ms through the tether, which adds %.2f ms.\n",
		atHome, ofLink, tethered, tethered-atHome-ofLink)

	fmt.Println("\n| TCP on 100 Mbit/s, Mbit/s | between the hosts | to the guest | from the guest |\n|---|--:|--:|--:|")
	for _, roundTrip := range []time.Duration{time.Millisecond, wan.RTT} {
		b.reshapeAll(lab.Shape{Rate: 100 * lab.Mbit, RTT: roundTrip})
		fmt.Printf("| %s | %.1f | %.1f | %.1f |\n", roundTrip,
			b.throughput(b.dialHost(discard), net.Conn.Write),
			b.throughput(b.dialGuest(lab.DiscardPort), net.Conn.Write),
			b.throughput(b.dialGuest(lab.SourcePort), net.Conn.Read))
	}
}

// moveTo returns the downtime.
func (b *bench) moveTo(g *lab.Guest, from, to *lab.Host) time.Duration {
	g.TakeMoves()
	_, err := from.Virsh(viaHandoff(g, to, "--live")...)
	b.must(errors.Join(err, g.AwaitRunning(to)))
	return g.TakeMoves()[0].Downtime
}

func (b *bench) journey(g *lab.Guest, talk *lab.Conversation, name string, shape lab.Shape) {
	b.reshapeAll(shape)
	hop := func(from, to *lab.Host) {
		b.longestPause(talk)
		downtime := b.moveTo(g, from, to)
		fmt.Printf("| %s | %s to %s | %.2f | %.2f |\n", name, from.Name, to.Name, downtime.Seconds(), b.longestPause(talk).Seconds())
	}
	hop(b.A, b.B)
	hop(b.B, b.C)
	for _, h := range b.Hosts() {
		b.must(h.Stop("handoff", syscall.SIGKILL))
		b.must(h.StartDaemon())
	}
	fmt.Printf("| %s | every daemon is killed and started | | %.2f |\n", name, b.longestPause(talk).Seconds())
	hop(b.C, b.A)
}

func (b *bench) dialGuest(port string) net.Conn {
	conn, err := b.A.Dial(lab.GuestIPv4, port)
	b.must(err)
	return conn
}

func echo(conn net.Conn)    { _, _ = io.Copy(conn, conn) }
func discard(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }

// dialHost connects A to B itself.
func (b *bench) dialHost(serve func(net.Conn)) net.Conn {
	var listener net.Listener
	b.must(b.B.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp", net.JoinHostPort(b.B.Address, lab.EchoPort))
		return err
	}))
	defer listener.Close()
	conn, err := b.A.Dial(b.B.Address, lab.EchoPort)
	b.must(err)
	accepted, err := listener.Accept()
	b.must(err)
	go func() {
		defer accepted.Close()
		serve(accepted)
	}()
	return conn
}

// roundTrip returns the median in milliseconds, and closes the connection.
func (b *bench) roundTrip(conn net.Conn) float64 {
	const turns, size = 500, 64
	defer conn.Close()
	var times []float64
	for range turns {
		time.Sleep(5 * time.Millisecond)
		began := time.Now()
		b.must(lab.Exchange(conn, size))
		times = append(times, time.Since(began).Seconds()*1000)
	}
	return median(times)
}

// throughput returns the Mbit/s that TCP delivers after its start, and closes the connection.
func (b *bench) throughput(conn net.Conn, move func(net.Conn, []byte) (int, error)) float64 {
	const start, span = 3 * time.Second, 10 * time.Second
	defer conn.Close()
	b.must(conn.(*net.TCPConn).SetLinger(0)) // What is unsent would load the next run.
	buffer := make([]byte, 64<<10)
	moveFor := func(limit time.Duration) float64 {
		bytes, began := b.unacknowledged(conn), time.Now()
		for time.Since(began) < limit {
			size, err := move(conn, buffer)
			b.must(err)
			bytes += size
		}
		return 8 * float64(bytes-b.unacknowledged(conn)) / time.Since(began).Seconds() / lab.Mbit
	}
	moveFor(start)
	return moveFor(span)
}

// unacknowledged returns the bytes that have been written, and are still in the kernel.
func (b *bench) unacknowledged(conn net.Conn) (bytes int) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	b.must(err)
	b.must(raw.Control(func(fd uintptr) { bytes, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) }))
	b.must(err)
	return bytes
}
