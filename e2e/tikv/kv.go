package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pingcap/kvproto/pkg/errorpb"
	kv "github.com/pingcap/kvproto/pkg/kvrpcpb"
	"github.com/pingcap/kvproto/pkg/tikvpb"
	"github.com/tikv/client-go/v2/tikvrpc"
)

// kvServer is one store. It offers the calls of optimistic transactions, and fills in what TiKV sends but the engine
// omits.
type kvServer struct {
	tikvpb.UnimplementedTikvServer
	*cluster
	index int
}

type sized interface{ Size() int }

type regionRequest interface {
	sized
	GetContext() *kv.Context
}

var reads = []tikvrpc.CmdType{tikvrpc.CmdGet, tikvrpc.CmdBatchGet, tikvrpc.CmdScan, tikvrpc.CmdScanLock}

// execute delays and counts a call, and runs it unless the store refuses it.
func execute[Reply any](s *kvServer, command tikvrpc.CmdType, body regionRequest) (*Reply, error) {
	if slices.Contains(reads, command) {
		time.Sleep(s.readDelay)
		reply, err := run[Reply](s, command, body)
		if err == nil {
			s.count(command, body, 0, any(reply).(sized).Size())
		}
		return reply, err
	}
	if refusal := s.admitWrite(command, body); refusal != nil {
		return unwrap[Reply](tikvrpc.GenRegionErrorResp(tikvrpc.NewRequest(command, body), refusal))
	}
	return run[Reply](s, command, body)
}

func (s *kvServer) count(command tikvrpc.CmdType, body regionRequest, written, read int) {
	s.regions.loads.update(body.GetContext().GetRegionId(), func(region *load) {
		region.Calls["Kv"+command.String()]++
		region.WrittenBytes, region.ReadBytes = region.WrittenBytes+written, region.ReadBytes+read
	})
}

func (s *kvServer) admitWrite(command tikvrpc.CmdType, body regionRequest) *errorpb.Error {
	refusal := s.refusals.ofWrite(s.index, command, body.GetContext())
	if refusal == nil {
		time.Sleep(s.writeDelay)
		s.count(command, body, body.Size(), 0)
		return nil
	}
	time.Sleep(s.readDelay)
	s.count(command, body, 0, 0)
	// A full leader steps down, unless most of its peers are full too (tikv: components/raftstore/src/store/peer.rs).
	othersHaveRoom := s.refusals.hasRoom((s.index+1)%machineCount) && s.refusals.hasRoom((s.index+2)%machineCount)
	if refusal.DiskFull != nil && othersHaveRoom {
		s.regions.moveLeaders(func(leader int) bool { return leader == s.index })
	}
	return refusal
}

func run[Reply any](s *kvServer, command tikvrpc.CmdType, body regionRequest) (reply *Reply, err error) {
	s.regions.layout.RLock()
	defer s.regions.layout.RUnlock()
	target := body.GetContext()
	request := tikvrpc.NewRequest(command, body, *target)
	defer func() {
		// The engine panics where TiKV answers with a region error.
		if cause := recover(); cause != nil {
			if !strings.Contains(fmt.Sprint(cause), "not in region") {
				panic(cause)
			}
			outside := &errorpb.Error{KeyNotInRegion: &errorpb.KeyNotInRegion{RegionId: target.RegionId}}
			reply, err = unwrap[Reply](tikvrpc.GenRegionErrorResp(request, outside))
		}
	}()
	return unwrap[Reply](s.regions.engine.SendRequest(context.Background(), engineAddress(s.index), request, time.Minute))
}

func unwrap[Reply any](response *tikvrpc.Response, err error) (*Reply, error) {
	if err != nil {
		return nil, err
	}
	return response.Resp.(*Reply), nil
}

func (s *kvServer) KvGet(_ context.Context, r *kv.GetRequest) (*kv.GetResponse, error) {
	if refusal := ofAPIVersion(s.apiVersion); refusal != nil {
		return &kv.GetResponse{Error: refusal}, nil
	}
	reply, err := execute[kv.GetResponse](s, tikvrpc.CmdGet, r)
	if err == nil {
		reply.NotFound = reply.Value == nil && reply.Error == nil && reply.RegionError == nil
	}
	return reply, err
}

func (s *kvServer) KvBatchGet(_ context.Context, r *kv.BatchGetRequest) (*kv.BatchGetResponse, error) {
	if refusal := ofAPIVersion(s.apiVersion); refusal != nil {
		return &kv.BatchGetResponse{Error: refusal, Pairs: []*kv.KvPair{{Error: refusal}}}, nil
	}
	return execute[kv.BatchGetResponse](s, tikvrpc.CmdBatchGet, r)
}

func (s *kvServer) KvScan(_ context.Context, r *kv.ScanRequest) (*kv.ScanResponse, error) {
	if refusal := ofAPIVersion(s.apiVersion); refusal != nil {
		return &kv.ScanResponse{Error: refusal, Pairs: []*kv.KvPair{{Error: refusal}}}, nil
	}
	reply, err := execute[kv.ScanResponse](s, tikvrpc.CmdScan, r)
	if r.KeyOnly {
		for _, pair := range reply.GetPairs() {
			pair.Value = nil
		}
	}
	return reply, err
}

func (s *kvServer) KvPrewrite(_ context.Context, r *kv.PrewriteRequest) (*kv.PrewriteResponse, error) {
	if refusal := ofAPIVersion(s.apiVersion); refusal != nil {
		return &kv.PrewriteResponse{Errors: []*kv.KeyError{refusal}}, nil
	}
	if count := len(r.Mutations); count > 0 {
		s.lastWritten.Store(&r.Mutations[count/2].Key)
	}
	for _, mutation := range r.Mutations {
		s.locks.add(r.StartVersion, mutation.Key, mutation.Size())
	}
	return execute[kv.PrewriteResponse](s, tikvrpc.CmdPrewrite, r)
}

func (s *kvServer) KvCommit(_ context.Context, r *kv.CommitRequest) (*kv.CommitResponse, error) {
	reply, err := execute[kv.CommitResponse](s, tikvrpc.CmdCommit, r)
	if err == nil && reply.RegionError == nil && reply.Error == nil {
		region, size := r.Context.RegionId, s.locks.remove(r.StartVersion, r.Keys)
		if s.regions.loads.grow(region, size, s.regionBytes/2) {
			s.regions.splitIfLarge(region)
		}
	}
	return reply, err
}

func (s *kvServer) KvBatchRollback(_ context.Context, r *kv.BatchRollbackRequest) (*kv.BatchRollbackResponse, error) {
	reply, err := execute[kv.BatchRollbackResponse](s, tikvrpc.CmdBatchRollback, r)
	if err == nil && reply.RegionError == nil && reply.Error == nil {
		s.locks.remove(r.StartVersion, r.Keys)
	}
	return reply, err
}

func (s *kvServer) KvTxnHeartBeat(_ context.Context, r *kv.TxnHeartBeatRequest) (*kv.TxnHeartBeatResponse, error) {
	return execute[kv.TxnHeartBeatResponse](s, tikvrpc.CmdTxnHeartBeat, r)
}

func (s *kvServer) KvCheckTxnStatus(
	_ context.Context, r *kv.CheckTxnStatusRequest,
) (*kv.CheckTxnStatusResponse, error) {
	reply, err := execute[kv.CheckTxnStatusResponse](s, tikvrpc.CmdCheckTxnStatus, r)
	if ttl := reply.GetLockTtl(); ttl > 0 {
		reply.LockInfo = &kv.LockInfo{Key: r.PrimaryKey, PrimaryLock: r.PrimaryKey, LockVersion: r.LockTs, LockTtl: ttl}
	}
	return reply, err
}

// KvScanLock applies the range and the limit, since the engine returns the whole region's locks.
func (s *kvServer) KvScanLock(_ context.Context, r *kv.ScanLockRequest) (*kv.ScanLockResponse, error) {
	reply, err := execute[kv.ScanLockResponse](s, tikvrpc.CmdScanLock, r)
	if err != nil {
		return nil, err
	}
	reply.Locks = slices.DeleteFunc(reply.Locks, func(lock *kv.LockInfo) bool {
		return bytes.Compare(lock.Key, r.StartKey) < 0 || len(r.EndKey) > 0 && bytes.Compare(lock.Key, r.EndKey) >= 0
	})
	if r.Limit > 0 {
		reply.Locks = reply.Locks[:min(len(reply.Locks), int(r.Limit))]
	}
	return reply, nil
}

func (s *kvServer) KvResolveLock(_ context.Context, r *kv.ResolveLockRequest) (*kv.ResolveLockResponse, error) {
	if refusal := s.admitWrite(tikvrpc.CmdResolveLock, r); refusal != nil {
		return &kv.ResolveLockResponse{RegionError: refusal}, nil
	}
	// An empty read has the engine check the request's region, epoch and leader.
	probe, err := run[kv.BatchGetResponse](s, tikvrpc.CmdBatchGet, &kv.BatchGetRequest{Context: r.Context})
	if err != nil || probe.RegionError != nil {
		return &kv.ResolveLockResponse{RegionError: probe.GetRegionError()}, err
	}
	transactions := r.TxnInfos
	if len(transactions) == 0 {
		transactions = []*kv.TxnInfo{{Txn: r.StartVersion, Status: r.CommitVersion}}
	}
	for _, each := range transactions {
		for _, key := range s.locks.of(each.Txn) {
			if s.regions.holds(r.Context.RegionId, key) {
				s.resolve(key, each.Txn, each.Status)
			}
		}
	}
	return &kv.ResolveLockResponse{}, nil
}

// resolve ignores the engine's refusals: they mean that the key holds no lock of this transaction.
func (s *kvServer) resolve(key []byte, transaction, committed uint64) {
	store, keys := s.regions.engine.MvccStore, [][]byte{key}
	if committed > 0 {
		_ = store.Commit(keys, transaction, committed)
	} else {
		_ = store.Rollback(keys, transaction)
	}
	s.locks.remove(transaction, keys)
}
