package main

import (
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
)

const (
	up       = "up"
	refusing = "refusing" // the process is gone, and its port closed
	silent   = "silent"   // the machine is gone: no byte moves, and nothing is closed
)

// machine is the port of one PD member or one store.
type machine struct {
	address  string
	server   *grpc.Server
	mu       sync.Mutex
	changed  *sync.Cond
	state    string
	listener net.Listener
	open     map[*connection]bool
}

func newMachine(address string, server *grpc.Server) (*machine, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	m := &machine{address: listener.Addr().String(), server: server, state: up, listener: listener}
	m.changed, m.open = sync.NewCond(&m.mu), map[*connection]bool{}
	return m, nil
}

// serve returns when the port is closed.
func (m *machine) serve(listener net.Listener) {
	_ = m.server.Serve(gate{listener, m})
}

func (m *machine) isUp() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state == up
}

func (m *machine) setState(state string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.changed.Broadcast()
	if m.state == refusing && state != refusing {
		listener, err := listenAgain(m.address)
		if err != nil {
			return err
		}
		m.listener = listener
		go m.serve(listener)
	}
	if m.state = state; state == refusing {
		m.listener.Close()
		for each := range m.open {
			each.Conn.Close()
		}
	}
	return nil
}

// A client's connection may have the port for a moment.
func listenAgain(address string) (listener net.Listener, err error) {
	for range 100 {
		if listener, err = net.Listen("tcp", address); err == nil {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return listener, err
}

func (m *machine) awaitVoice() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.state == silent {
		m.changed.Wait()
	}
}

type gate struct {
	net.Listener
	machine *machine
}

func (g gate) Accept() (net.Conn, error) {
	accepted, err := g.Listener.Accept()
	if err != nil {
		return nil, err
	}
	wrapped := &connection{accepted, g.machine}
	g.machine.mu.Lock()
	defer g.machine.mu.Unlock()
	if g.machine.state == refusing {
		accepted.Close()
	}
	g.machine.open[wrapped] = true
	return wrapped, nil
}

// connection holds its bytes back while the machine is silent. They arrive late, as after a partition.
type connection struct {
	net.Conn
	machine *machine
}

func (c *connection) Read(into []byte) (int, error) {
	count, err := c.Conn.Read(into)
	c.machine.awaitVoice()
	return count, err
}

func (c *connection) Write(bytes []byte) (int, error) {
	c.machine.awaitVoice()
	return c.Conn.Write(bytes)
}

func (c *connection) Close() error {
	c.machine.mu.Lock()
	delete(c.machine.open, c)
	c.machine.mu.Unlock()
	return c.Conn.Close()
}
