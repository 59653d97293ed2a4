package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pingcap/kvproto/pkg/metapb"
	"github.com/pingcap/kvproto/pkg/pdpb"
	"github.com/tikv/client-go/v2/util/codec"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// pdServer is one member.
type pdServer struct {
	pdpb.UnimplementedPDServer
	*cluster
	index int
}

func (s *pdServer) header() *pdpb.ResponseHeader {
	return &pdpb.ResponseHeader{ClusterId: s.id}
}

// admit lets only the leader answer, and only for its cluster (pd: server/grpc_service.go, validateRoleInRequest).
func (s *pdServer) admit(header *pdpb.RequestHeader) error {
	time.Sleep(s.readDelay)
	if s.leader() != s.index {
		return status.Error(codes.Unavailable, "not leader")
	}
	if header.GetClusterId() != s.id {
		return status.Error(codes.FailedPrecondition, "mismatch cluster id")
	}
	return nil
}

// GetMembers is answered by every member, and lists lost ones too (pd: server/grpc_service.go).
func (s *pdServer) GetMembers(context.Context, *pdpb.GetMembersRequest) (*pdpb.GetMembersResponse, error) {
	reply, leader, scheme := &pdpb.GetMembersResponse{Header: s.header()}, s.leader(), "http://"
	if s.tls != nil {
		scheme = "https://"
	}
	for index, each := range s.members {
		member := &pdpb.Member{
			Name: fmt.Sprint("pd", index), MemberId: uint64(index + 1), ClientUrls: []string{scheme + each.address},
		}
		if reply.Members = append(reply.Members, member); index == leader {
			reply.Leader, reply.EtcdLeader = member, member
		}
	}
	return reply, nil
}

func (s *pdServer) Tso(stream pdpb.PD_TsoServer) error {
	for {
		request, err := stream.Recv()
		if err != nil {
			return nil
		}
		s.faults.count("Tso")
		if err := s.admit(request.Header); err != nil {
			return err
		}
		if err := s.clock.awaitThaw(stream.Context()); err != nil {
			return err
		}
		reply := &pdpb.TsoResponse{Header: s.header(), Count: request.Count, Timestamp: s.clock.allocate(request.Count)}
		if err := stream.Send(reply); err != nil {
			return err
		}
	}
}

// GetRegion names a lost leader until its successor reports (pd: server/cluster/cluster.go, processRegionHeartbeat).
func (s *pdServer) GetRegion(_ context.Context, r *pdpb.GetRegionRequest) (*pdpb.GetRegionResponse, error) {
	err := s.admit(r.Header)
	region, leader, _, _ := s.regions.cluster.GetRegionByKey(r.RegionKey)
	return &pdpb.GetRegionResponse{Header: s.header(), Region: region, Leader: leader}, err
}

func (s *pdServer) GetRegionByID(_ context.Context, r *pdpb.GetRegionByIDRequest) (*pdpb.GetRegionResponse, error) {
	err := s.admit(r.Header)
	region, leader, _, _ := s.regions.cluster.GetRegionByID(r.RegionId)
	return &pdpb.GetRegionResponse{Header: s.header(), Region: region, Leader: leader}, err
}

func (s *pdServer) allStores() (all []*metapb.Store) {
	for index, id := range s.regions.storeIDs {
		address := s.stores[index].address
		all = append(all, &metapb.Store{Id: id, Address: address, StatusAddress: s.statusAddress, Version: "8.5.0"})
	}
	return all
}

func (s *pdServer) GetStore(_ context.Context, r *pdpb.GetStoreRequest) (*pdpb.GetStoreResponse, error) {
	for _, store := range s.allStores() {
		if store.Id == r.StoreId {
			return &pdpb.GetStoreResponse{Header: s.header(), Store: store}, s.admit(r.Header)
		}
	}
	return nil, fmt.Errorf("store %d is not found", r.StoreId)
}

func (s *pdServer) GetAllStores(_ context.Context, r *pdpb.GetAllStoresRequest) (*pdpb.GetAllStoresResponse, error) {
	return &pdpb.GetAllStoresResponse{Header: s.header(), Stores: s.allStores()}, s.admit(r.Header)
}

// SplitAndScatterRegions takes keys as regions hold them, encoded (pd: pkg/schedule/splitter/region_splitter.go).
func (s *pdServer) SplitAndScatterRegions(
	_ context.Context, r *pdpb.SplitAndScatterRegionsRequest,
) (*pdpb.SplitAndScatterRegionsResponse, error) {
	if err := s.admit(r.Header); err != nil {
		return nil, err
	}
	for _, encoded := range r.SplitKeys {
		_, key, err := codec.DecodeBytes(encoded, nil)
		if err != nil {
			return nil, err
		}
		s.regions.split(key, true)
	}
	return &pdpb.SplitAndScatterRegionsResponse{
		Header: s.header(), SplitFinishedPercentage: 100, ScatterFinishedPercentage: 100,
	}, nil
}

func (s *pdServer) GetGCSafePoint(
	_ context.Context, r *pdpb.GetGCSafePointRequest,
) (*pdpb.GetGCSafePointResponse, error) {
	return &pdpb.GetGCSafePointResponse{Header: s.header(), SafePoint: s.safepoints.report().GC}, s.admit(r.Header)
}

func (s *pdServer) UpdateServiceGCSafePoint(
	_ context.Context, r *pdpb.UpdateServiceGCSafePointRequest,
) (*pdpb.UpdateServiceGCSafePointResponse, error) {
	if err := s.admit(r.Header); err != nil {
		return nil, err
	}
	service, least, err := s.safepoints.updateService(string(r.ServiceId), r.SafePoint, r.TTL)
	return &pdpb.UpdateServiceGCSafePointResponse{Header: s.header(), ServiceId: []byte(service), MinSafePoint: least}, err
}

func (s *pdServer) UpdateGCSafePoint(
	_ context.Context, r *pdpb.UpdateGCSafePointRequest,
) (*pdpb.UpdateGCSafePointResponse, error) {
	if err := s.admit(r.Header); err != nil {
		return nil, err
	}
	safepoint, err := s.collect(r.SafePoint)
	return &pdpb.UpdateGCSafePointResponse{Header: s.header(), NewSafePoint: safepoint}, err
}
